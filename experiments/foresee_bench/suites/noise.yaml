title: Noise that depends on the input or the state
include: [parts/noise_pair.yaml, parts/noise_others.yaml]
