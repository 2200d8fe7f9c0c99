title: The unicycle and the obstacle
studies:
  trajectory:
scenarios:
  - name: unicycle in closed loop
    task: unicycle
    episodes: 50
    algorithms: [foresee, cautious_mpc, nominal_mpc]
