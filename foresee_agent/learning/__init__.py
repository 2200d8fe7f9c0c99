"""Learning a model: transitions, the GP and its noise, online updates, and the LQR."""
