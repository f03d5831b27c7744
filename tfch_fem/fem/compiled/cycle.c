/* The V-cycle of multigrid/cycle.py, with its exchanges. It follows sparse_products.c.

   Matrices are divided by one scale and a load by its largest entry, so that single precision's
   range suffices in any units. */

#include <math.h>

typedef struct Stage {
    Matrix *matrix; /* NULL on the level that is solved directly, from `load` into `x` */
    real *weights, *load, *x, *spare;
    int64_t degree; /* even, so that the last step ends in `x` */
    const double *factors;
    struct Stage *coarser; /* NULL if smoothing alone solves this level */
    const Matrix *restriction, *prolongation;
    int64_t summed; /* the length of `load`, if each rank restricts only a share into it */
    double scale, largest;
} Stage;

static void add(int64_t count, real a, const real *first, real b, const real *second, real *sum) {
    for (int64_t i = 0; i < count; i++) sum[i] = a * first[i] + b * second[i];
}

/* Sets the matrix to B + gamma K, and the weights from the diagonals that bound B and K. */
void tune(const Stage *stage, double gamma, const Matrix *mass, const Matrix *stiffness,
          const double *mass_bound, const double *stiffness_bound) {
    const Matrix *sum = stage->matrix;
    const double scale = stage->scale, a = mass->unit / scale, b = gamma * stiffness->unit / scale;
    add(sum->value_count, a, mass->values, b, stiffness->values, sum->values);
    add(sum->border_count, a, mass->border_values, b, stiffness->border_values, sum->border_values);
    for (int64_t i = 0; i < sum->rows; i++)
        stage->weights[i] = scale / (mass_bound[i] + gamma * stiffness_bound[i]);
}

static void smooth(const Stage *stage, int first_step) {
    for (int step = first_step; step < stage->degree; step++)
        relax(stage->matrix, step % 2 ? stage->spare : stage->x, stage->factors[step],
              stage->weights, stage->load, step % 2 ? stage->x : stage->spare);
}

static void go_down(const Stage *stage) {
    if (!stage->matrix) return;
    const real factor = stage->factors[0];
    for (int64_t i = 0; i < stage->matrix->rows; i++)
        stage->spare[i] = factor * stage->weights[i] * stage->load[i];
    smooth(stage, 1);
    if (!stage->coarser) return;
    multiply(stage->matrix, stage->x, -1.0, stage->load, NULL, stage->spare);
    multiply(stage->restriction, stage->spare, 1.0, NULL, NULL, stage->coarser->load);
    if (stage->coarser->summed)
        MPI_Allreduce(MPI_IN_PLACE, stage->coarser->load, stage->coarser->summed, MESSAGE_TYPE,
                      MPI_SUM, MPI_Comm_f2c(stage->matrix->border->comm));
    go_down(stage->coarser);
}

static void go_up(const Stage *stage) {
    if (!stage->coarser) return;
    go_up(stage->coarser);
    multiply(stage->prolongation, stage->coarser->x, 1.0, stage->x, NULL, stage->x);
    smooth(stage, 0);
}

static double largest_entry(const Matrix *matrix, const double *values) {
    double largest = 1e-290;
    for (int64_t i = 0; i < matrix->rows; i++) largest = fmax(largest, fabs(values[i]));
    MPI_Allreduce(MPI_IN_PLACE, &largest, 1, MPI_DOUBLE, MPI_MAX, MPI_Comm_f2c(matrix->border->comm));
    return largest;
}

/* The first half of a cycle. */
void descend(Stage *top, const double *load) {
    top->largest = sizeof(real) < sizeof(double) ? largest_entry(top->matrix, load) : 1.0;
    const double factor = 1 / top->largest;
    for (int64_t i = 0; i < top->matrix->rows; i++) top->load[i] = factor * load[i];
    go_down(top);
}

/* The second half, whose result `factor` multiplies. */
void ascend(const Stage *top, double factor, double *solution) {
    go_up(top);
    factor *= top->largest / top->scale;
    for (int64_t i = 0; i < top->matrix->rows; i++) solution[i] = factor * top->x[i];
}
