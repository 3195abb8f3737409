# Scores the trained denoiser on frames that it has not seen:
#   python evaluate.py --config examples/denoiser-evaluate.yaml
out: ../out/denoiser
methods:
  denoiser: {method: denoiser.py:DenoisingReceiver, checkpoint: ../runs/denoiser/receiver.ckpt}
  three analytic layers: {method: jed-vb, max_paths: 0, layers: 3}
  converged: {method: jed-vb, max_paths: 0}
  with paths: {method: jed-vb}
  sage:
scenario:
  num_subcarriers: 48
  num_symbols: 4
  subcarrier_spacing: 120e3
  array_shape: [16, 1]
  pilot_spacing: 2
  excess_delay: [0.1e-6, 1e-6]
  path_power_db: [-8, 0]
  max_doppler: 100
  cfo: [-200, 200]
values: [-5, 0, 10]
frames: 40
batch_size: 20
