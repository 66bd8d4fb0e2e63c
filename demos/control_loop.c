/* A PI controller holds the centre of the plate at its set point. control_loop.py builds and runs
   this. Its arguments are the parameters, and it prints a line for each sample. */
#include <stdio.h>
#include <stdlib.h>

#include "plate.h"

enum { HEATER, LOAD }; /* the order of plate_input_names */

int main(int count, char **words) {
    static plate_work work;
    const double period = 1, gain = 25, integral_time = 150, most = 300, set_point = 40;
    double point[PLATE_PARAMETERS], inputs[PLATE_INPUTS] = {0, 0}, integral = 0;
    plate_answer answer;
    if (count != 1 + PLATE_PARAMETERS) return 2;
    for (int i = 0; i < PLATE_PARAMETERS; i++) point[i] = atof(words[1 + i]);

    plate_start(&work, 0, point, inputs, &answer);
    for (double time = 0; time <= 1200 && !answer.failed; time += period) {
        const double miss = set_point - answer.outputs[0], wanted = gain * (miss + integral);
        inputs[HEATER] = wanted < 0 ? 0 : wanted > most ? most : wanted;
        if (inputs[HEATER] == wanted) integral += miss * period / integral_time; /* no wind-up */
        inputs[LOAD] = time < 600 ? 0 : 30;
        printf("%g %.17g %.17g %.17g %g\n", time, inputs[HEATER], inputs[LOAD], answer.outputs[0],
               answer.output_errors[0]);
        plate_step(&work, 0, inputs, &answer);      /* the inputs jump, */
        plate_step(&work, period, inputs, &answer); /* and are held until the next sample */
    }
    return answer.outside || answer.failed;
}
