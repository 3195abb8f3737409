# Trains "link": a fixed depth without paths, on many layouts, channels and numbers of streams.
# It never sees TDL-E, CDL-A, CDL-C or CDL-E; 5, 10, 32 or over 52 resource blocks; or 3, 6 or 12 antennas.
model:
  layers: 5
  max_paths: 0
  learn: [damping_gain, damping_noise, profiles, detector_damping, spectra]
  variance_weight: 1.0
  layer_decay: 0  # only the last layer is used, and the LLRs of several streams cost as much as a layer
  learning_rate: 0.006
data:
  # Counted from what the modulation needs after combining: from where coding fails to where no bit is wrong.
  snr_db: [-7, 14]
  modulation: [qpsk, 16qam, 64qam]
  num_paths: [1, 10]
  scenario:
    relative_snr: true
    layout: nr
    num_symbols: 14
    subcarrier_spacing: 30e3
    cyclic_prefix: 2.34e-6
    carrier_frequency: 3.5e9
    # Of the simulator's own paths, in the entries that name no channel.
    excess_delay: [20e-9, 1.5e-6]
    path_power_db: [-15, 3]
    cluster_delay_spread: 40e-9
    cluster_doppler_spread: 30
    num_moving: 10
    one_of:
      num_subcarriers: [12, 12, 24, 24, 36, 48, 48, 72, 96, 144, 192]
      array_shape: [[1, 1], [2, 1], [2, 1], [4, 1], [4, 1], [2, 2], [8, 1], [4, 2], [8, 2]]
      unknown_array: [true, false]
      max_doppler: [10, 100, 400, 900]
      timing_offset: [[0, 0], [-0.3e-6, 0.8e-6]]
      cfo: [[0, 0], [-100, 100], [-600, 600]]
      rays_per_path: [1, 8]
      direct_path: [true, false]
  mix:
    # One stream on an NR slot.
    - &tdl {channel: [TDL-A, TDL-B, TDL-C, TDL-D], delay_spread: [10e-9, 500e-9]}
    - &cdl {channel: [CDL-B, CDL-D], delay_spread: [10e-9, 500e-9]}
    - {}
    # Two users, or two layers of one.
    - <<: *tdl
      num_streams: 2
      one_of: &several
        num_subcarriers: [12, 24, 48, 48, 96, 144]
        array_shape: [[2, 1], [4, 1], [4, 1], [4, 2]]
        unknown_array: [true, false]
        max_doppler: [10, 100, 400]
        timing_offset: [[0, 0], [-0.3e-6, 0.8e-6]]
        cfo: [[0, 0], [-300, 300]]
    - {<<: *cdl, num_streams: 2, one_of: {<<: *several, transmitter: [[0, 1], [0, 0]]}}
    # Three or four streams.
    - channel: [TDL-A, TDL-B, TDL-C, CDL-B]
      one_of: {<<: *several, num_streams: [3, 4], num_subcarriers: [12, 24, 48], array_shape: [[4, 1], [8, 1], [4, 4]]}
    # Frequency hopping.
    - {<<: *tdl, layout: nr-hopping, one_of: {<<: *several, num_subcarriers: [24, 72, 144]}}
    # Wide grants, which cost most.
    - <<: *tdl
      one_of:
        <<: *several
        num_streams: [null, null, 2]
        num_subcarriers: [288, 432, 624]
        array_shape: [[2, 1], [4, 1]]
    # Wi-Fi packets, with what their radios add.
    - &wifi
      layout: wifi
      subcarrier_spacing: 312.5e3
      cyclic_prefix: 0.8e-6
      carrier_frequency: 5.2e9
      max_doppler: 30
      timing_offset: [0, 0.3e-6]
      unknown_array: true
      channel: [TDL-A, TDL-B, TDL-D]
      delay_spread: [5e-9, 120e-9]
      modulation: [bpsk, qpsk, 16qam, 64qam]
      one_of: &packets
        num_subcarriers: [53, 57, 57, 117]
        num_symbols: [6, 12, 24, 48]
        array_shape: [[1, 1], [1, 1], [2, 1], [4, 1]]
        cfo: [[-300, 300], [-3e3, 3e3]]
        phase_noise: [0, 0, 0.01]
        filter_droop_db: [0, 3]
    - <<: *wifi
      num_streams: 2
      transmitter: [0, 0]
      one_of: {<<: *packets, num_symbols: [6, 12, 24], array_shape: [[2, 1], [4, 1]]}
    # Combs on grids of other sizes, at LTE's spacing.
    - &combs
      layout: scattered
      subcarrier_spacing: 15e3
      cyclic_prefix: 4.7e-6
      carrier_frequency: 2e9
      one_of:
        num_subcarriers: [16, 32, 64, 72, 128, 180]
        num_symbols: [1, 4, 7, 14, 20]
        array_shape: [[1, 1], [2, 1], [4, 1], [4, 2], [4, 4]]
        unknown_array: [true, false]
        max_doppler: [10, 100, 300]
        timing_offset: [[0, 0], [-0.5e-6, 1.5e-6]]
        cfo: [[0, 0], [-300, 300]]
        rays_per_path: [1, 8]
    - {<<: *combs, channel: [TDL-A, TDL-B, TDL-C, CDL-B], delay_spread: [30e-9, 1e-6]}
    # Far too little signal, and next to no noise.
    - {<<: *tdl, snr_db: [-14, 32]}
  batch_size: 6
  batch_values: 12000
  train_batches: 520
  held_out_batches: 39
trainer:
  max_epochs: 100
  max_time: "00:00:22:00"
  accumulate_grad_batches: 2
