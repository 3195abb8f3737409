# The ten result figures of the paper:  python evaluate.py --config configs/paper.yaml
# The scenario's defaults are the paper's table. The first method draws the 3D scene, at 10 dB.
out: ../out/paper
methods: [jed-vb, jed-vb-paper, pilot-vb, sage, sbl, ab2fm]
vary: snr_db
values: [-20, -15, -10, -5, 0, 5, 10, 15, 20, 25, 30]
frames: 100
seed: 0
