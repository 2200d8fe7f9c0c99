title: Leader and follower
episodes: 30
scenarios:
  - name: leader and follower, bounded
    task: leader_follower
    algorithms:
      - foresee
      - &planned {algo: foresee, name: foresee (planned), algo_config: {policy: planned, tune_every: 1}}
      - &fixed {algo: fixed, algo_config: {horizon: 1}}  # untuned, so a forecast only costs time
      - {algo: fixed, name: "fixed (1, 1, 5, 10)", algo_config: {horizon: 1, policy_config: {rates: [1, 1, 5, 10]}}}
      - &cautious {algo: cautious_mpc, algo_config: {solver: rti}}
  - name: leader and follower, unbounded
    task: leader_follower
    task_config: {bounded: false}
    algorithms: [foresee, *planned, *fixed, *cautious]
