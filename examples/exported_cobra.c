/* Uses the Cobra's exported kinematics, and times them.
 *
 *   flexkin export cobra
 *   cc -std=c99 -O2 -I. examples/exported_cobra.c cobra_kinematics.c -lm && ./a.out
 */
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "cobra_kinematics.h"

enum { CYCLES = 10000 };

int main(void) {
  cobra_load load = COBRA_NO_LOAD;
  double q[COBRA_JOINTS], goal[3] = {1.6, 0, 1.1}, tcp[16];
  load.payload = 13.6;
  memcpy(q, cobra_home, sizeof q);

  const clock_t start = clock();
  for (int cycle = 0; cycle < CYCLES; ++cycle) {
    goal[1] = 0.4 * cycle / CYCLES;
    const cobra_status status = cobra_inverse_point(goal, q, &load, q);
    if (status != COBRA_OK) { /* q still holds the last good command */
      fprintf(stderr, "status %d in cycle %d\n", (int)status, cycle);
      return 1;
    }
  }
  const double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;

  if (cobra_forward(q, &load, tcp, NULL) != COBRA_OK) return 1;
  for (int k = 0; k < COBRA_JOINTS; ++k) printf("%s = %.6f\n", cobra_joint_names[k], q[k]);
  const double miss = hypot(hypot(tcp[3] - goal[0], tcp[7] - goal[1]), tcp[11] - goal[2]);
  printf("misses by %.6f mm; %.1f us for each solve\n", 1e3 * miss, 1e6 * seconds / CYCLES);
  return 0;
}
