/* A user's program, as written against the header of an export named "cart". Never change it to suit a
   new one. After each leg it prints the position, and whether the model was found wrong. */
#include <stdio.h>

#include "cart.h"

static cart_controller controller;
static cart_real state[CART_STATE_SIZE], action[CART_ACTION_SIZE];

static void leg(cart_real shake) {
  const cart_real dt = CART_PERIOD;
  for (int k = 0; k < 60; k++) {
    cart_status status = cart_step(&controller, state, action);
    (void)(status == CART_FEASIBLE);
    state[0] += dt * state[1] + dt * dt / 2 * action[0];
    state[1] += dt * action[0] + (k % 2 ? shake : -shake);
  }
  printf("%.9g %d\n", (double)state[0], cart_model_mismatch(&controller));
}

int main(void) {
  const cart_real goals[CART_REFERENCE_ROWS * CART_GOAL_SIZE] = {-0.5, 0};
  cart_reset(&controller);
  cart_set_reference(&controller, goals, 1);
  cart_limit_iterations(&controller, 2);
  leg(0);
  cart_set_reference(&controller, goals, 0);
  cart_limit_iterations(&controller, 0);
  leg(0);
  leg(0.2);
  return 0;
}
