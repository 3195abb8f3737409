"""The channel as dense multipath alone, without paths: a rival that suits small frames of rich channels."""
