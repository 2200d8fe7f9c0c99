title: RealAIGym
timeout: 14400
studies:
  real_ai_gym:
    # Q is for the two angles, their speeds and the torque, and R for the torque's rate.
    robots:
      acrobot:
        swing_up:
          Q: [282.0, 1.1, 0.00328, 26.9, 794.0]
          R: 0.205
          # Offsets take the errors of a swing for loads, and the robot then misses the top.
          settings: {horizon: 24, stride: 5, adaptation: none}
        uptime:
          Q: [530.0, 12.0, 2.49, 0.00325, 0.000696]
          R: 0.0235
          settings: {horizon: 60}
      pendubot:
        swing_up:
          Q: [13.1, 0.00151, 0.00411, 9.51, 141.0]
          R: 0.247
          settings: {horizon: 22, stride: 5, adaptation: none}
        uptime:
          Q: [2580.0, 1.65, 0.501, 0.000473, 2.06]
          R: 0.0377
          settings: {horizon: 50}
