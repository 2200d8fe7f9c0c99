title: The paper's four studies
include: [quadrotor, prediction, unicycle, leader_follower]
