# Detection against false alarms, beside a periodogram with CA-CFAR:  python evaluate.py --config configs/roc.yaml
# One target moves one Doppler cell from 300 static points, which together equal the direct path.
out: ../out/roc
roc: moving
methods:
  jed-vb: {}
  # A curve ends at what the receiver lists, so this one lists more and leaves the choice to path_evidence.
  jed-vb-bold: {method: jed-vb, false_alarm: 0.5}
scenario:
  num_subcarriers: 64
  num_symbols: 32
  subcarrier_spacing: 120.0e+3
  cyclic_prefix: 1.667e-6
  carrier_frequency: 28.0e+9
  array_shape: [8, 1]
  pilot_spacing: 1
  snr_db: 10
  num_paths: 2
  num_moving: 1
  min_doppler: 3125
  max_doppler: 3125
  excess_delay: [50.0e-9, 1.5e-6]
  max_elevation: 0
  clutter_points: 300
vary: path_power_db
values: [-20, -30, -37]
frames: 50
seed: 0
