# Trains the receiver of denoiser.py:  python train.py --config examples/denoiser-train.yaml
model:
  receiver:
    class_path: denoiser.py:DenoisingReceiver
    init_args: {width: 8}
  layers: 3
  tied: true
  learn: []
  learning_rate: 0.03
data:
  snr_db: [-5, 10]
  modulation: qpsk
  num_paths: [3, 8]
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
  batch_size: 4
  train_batches: 50
  held_out_batches: 6
trainer:
  max_epochs: 3
  default_root_dir: ../runs/denoiser
