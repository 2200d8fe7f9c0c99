title: The paper's four studies, and noise that depends on the state or the input
include: [quadrotor, parts/noise_pair.yaml, prediction, unicycle, leader_follower]
