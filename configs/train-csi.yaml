# Learns the profiles of one radio and site from a CSI log, without truth:
#   unfolded-vb train --config configs/train-csi.yaml --data.file LOG
model:
  learn: [profiles]
  learning_rate: 0.1
data:
  # Each packet has a timing offset of its own, so it is a frame of its own.
  # The carrier is for a log that lacks it.
  file_options: {packets_per_frame: 1, carrier_frequency: 5.3e9}
  batch_size: 1
  train_batches: 400
trainer:
  max_epochs: 1
  accumulate_grad_batches: 8
  limit_val_batches: 40
  limit_test_batches: 40
