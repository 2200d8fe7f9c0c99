title: The paper's four studies, noise that depends on the state or the input, and a figure of eight
include: [quadrotor, parts/short_eight.yaml, parts/noise_pair.yaml, parts/prediction_paper.yaml, unicycle, leader_follower]
