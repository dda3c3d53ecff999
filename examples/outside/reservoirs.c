/* Water drains through two reservoirs in a row, each at a rate that grows with its level.
 *
 * reservoirs INPUT OUTPUT
 *
 * INPUT has the duration and the inflow, and then the two levels of each run. OUTPUT gets the last levels.
 */
#include <math.h>
#include <stdio.h>

enum { STEPS = 20 };

static void slope(const double level[2], double inflow, double rate[2]) {
    double between = 0.6 * pow(level[0], 1.5);
    rate[0] = inflow - between;
    rate[1] = between - 0.4 * pow(level[1], 1.5);
}

int main(int count, char **names) {
    FILE *input = count == 3 ? fopen(names[1], "r") : NULL, *output = input ? fopen(names[2], "w") : NULL;
    double duration, inflow, level[2];
    if (!output || fscanf(input, "%lf %lf", &duration, &inflow) != 2) {
        fputs("usage: reservoirs INPUT OUTPUT\n", stderr);
        return 2;
    }
    while (fscanf(input, "%lf %lf", &level[0], &level[1]) == 2) {
        if (level[0] < 0 || level[1] < 0) {
            fputs("a level is negative\n", stderr);
            return 1;
        }
        for (int step = 0; step < STEPS; step++) {
            double dt = duration / STEPS, rate[2], middle[2];
            slope(level, inflow, rate);
            for (int i = 0; i < 2; i++) middle[i] = level[i] + dt / 2 * rate[i];
            slope(middle, inflow, rate);
            for (int i = 0; i < 2; i++) level[i] += dt * rate[i];
        }
        fprintf(output, "%.17g %.17g\n", level[0], level[1]);
    }
    return fclose(output) != 0;
}
