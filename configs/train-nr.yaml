# Trains the shipped checkpoint "nr": the priors of jed-vb, on 5G NR slots in 3GPP channels.
model:
  learn: [profiles, detector_damping]
  learning_rate: 0.05
data:
  snr_db: [-12, 4]
  modulation: [qpsk, 16qam, 64qam]
  scenario:
    num_symbols: 14
    subcarrier_spacing: 30e3
    cyclic_prefix: 2.38e-6
    carrier_frequency: 3.5e9
    pilot_spacing: 2
    pilot_symbols: [2, 11]
    channel: [TDL-A, TDL-B, TDL-C, TDL-D]
    delay_spread: [20e-9, 500e-9]
    one_of:
      num_subcarriers: [12, 12, 24, 24, 48, 48, 96, 144]
      array_shape: [[2, 1], [4, 1], [4, 1], [4, 2]]
      max_doppler: [30, 200, 600]
      unknown_array: [true, false]
    timing_offset: [0, 0]
    cfo: [0, 0]
  mix:
    # In step with the receiver, as link simulations have it.
    - {}
    - {num_streams: 2}
    - {num_streams: 4, cdm_size: 2, array_shape: [4, 1], num_subcarriers: 24, snr_db: [4, 22]}
    - {channel: [CDL-B, CDL-D]}
    # With what timing advance and frequency control leave over.
    - {timing_offset: [-0.3e-6, 0.8e-6], cfo: [-200, 200]}
    - {timing_offset: [-0.3e-6, 0.8e-6], cfo: [-200, 200], channel: [CDL-B, CDL-D], num_streams: 2, transmitter: [0, 0]}
  batch_size: 2
  train_batches: 576
  held_out_batches: 24
trainer:
  max_epochs: 1
  accumulate_grad_batches: 6
  limit_test_batches: 12
