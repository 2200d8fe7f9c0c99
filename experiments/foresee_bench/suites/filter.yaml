# safe-control-gym's examples of safety filters, read from its checkout: its tasks, its LQR, its trained
# PPO policies and the robust sets of linear_mpsc. Both filters get the horizon of its files, 20.
format_version: 2
title: Safety filters
seeds: [0]
scenarios:
  - name: cartpole, stabilise, LQR
    task: cartpole
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/cartpole/cartpole_stab.yaml
    task_config: &physical {randomized_init: false, cost: quadratic, normalized_rl_action_space: false}
    algo_config: &lqr {q_lqr: [1], r_lqr: [0.1]}  # its defaults, which its example keeps
    algorithms: &lqr_cartpole
      - lqr
      - {algo: lqr, safety_filter: foresee_filter, sf_config: {horizon: 20}}
      - &mpsc_cartpole
        algo: lqr
        overrides: [host:examples/mpsc/config_overrides/cartpole/linear_mpsc_cartpole.yaml]
        sf_checkpoint: host:examples/mpsc/models/linear_mpsc_cartpole.pkl
  - name: cartpole, stabilise, PPO
    task: cartpole
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/cartpole/cartpole_stab.yaml
      - host:examples/mpsc/config_overrides/cartpole/ppo_cartpole.yaml
    task_config: {randomized_init: false}
    algo_config: {training: false}
    algo_checkpoint: host:examples/mpsc/models/ppo_model_cartpole_stab.pt
    algorithms: &ppo_cartpole
      - ppo
      - {algo: ppo, safety_filter: foresee_filter, sf_config: {horizon: 20}}
      - {<<: *mpsc_cartpole, algo: ppo}
  - name: cartpole, track, LQR
    task: cartpole
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/cartpole/cartpole_track.yaml
    task_config: *physical
    algo_config: *lqr
    algorithms: *lqr_cartpole
  - name: cartpole, track, PPO
    task: cartpole
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/cartpole/cartpole_track.yaml
      - host:examples/mpsc/config_overrides/cartpole/ppo_cartpole.yaml
    task_config: {randomized_init: false}
    algo_config: {training: false}
    algo_checkpoint: host:examples/mpsc/models/ppo_model_cartpole_track.pt
    algorithms: *ppo_cartpole
  - name: 2D quadrotor, stabilise, LQR
    task: quadrotor
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/quadrotor_2D/quadrotor_2D_stab.yaml
    task_config: *physical
    algo_config: *lqr
    algorithms: &lqr_quadrotor
      - lqr
      - {algo: lqr, safety_filter: foresee_filter, sf_config: {horizon: 20}}
      - &mpsc_quadrotor
        algo: lqr
        overrides: [host:examples/mpsc/config_overrides/quadrotor_2D/linear_mpsc_quadrotor_2D.yaml]
        sf_checkpoint: host:examples/mpsc/models/linear_mpsc_quadrotor_2D.pkl
  - name: 2D quadrotor, track, LQR
    task: quadrotor
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/quadrotor_2D/quadrotor_2D_track.yaml
    task_config: *physical
    algo_config: *lqr
    algorithms: *lqr_quadrotor
  - name: 2D quadrotor, track, PPO
    task: quadrotor
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/quadrotor_2D/quadrotor_2D_track.yaml
      - host:examples/mpsc/config_overrides/quadrotor_2D/ppo_quadrotor_2D.yaml
    task_config: {randomized_init: false}
    algo_config: {training: false}
    algo_checkpoint: host:examples/mpsc/models/ppo_model_quadrotor_2D_track.pt
    algorithms:
      - ppo
      - {algo: ppo, safety_filter: foresee_filter, sf_config: {horizon: 20}}
      - {<<: *mpsc_quadrotor, algo: ppo}
  # linear_mpsc is absent: its code takes every quadrotor for the 2D one, and it ships no set for this.
  - name: 3D quadrotor, stabilise, PID
    task: quadrotor
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/quadrotor_3D/quadrotor_3D_stab.yaml
      - host:examples/mpsc/config_overrides/quadrotor_3D/pid_quadrotor_3D.yaml
    task_config: *physical
    algorithms:
      - pid
      - {algo: pid, safety_filter: foresee_filter, sf_config: {horizon: 20}}
  # Only the filters have the wrong prior. linear_mpsc keeps its shipped set, since a new one needs MOSEK.
  - name: 2D quadrotor, track, LQR, 1.5 times prior
    task: quadrotor
    needs_host: true
    overrides:
      - host:examples/mpsc/config_overrides/quadrotor_2D/quadrotor_2D_track.yaml
    task_config: *physical
    algo_config: *lqr
    algorithms:
      - algo: lqr
        safety_filter: foresee_filter
        sf_config: &heavy {horizon: 20, prior_info: {prior_prop: {M: 0.0405, Iyy: 2.1e-5}}}
      - {<<: *mpsc_quadrotor, sf_config: *heavy}
