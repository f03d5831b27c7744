/* Products with a sparse matrix that is laid out as sparse_layout.py describes. */

#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));

typedef struct {
    int64_t rows;
    const int64_t *starts;     /* of each slice's groups */
    const int32_t *sources;    /* a group's first column, or else -1 - its row of `columns` */
    const int32_t *value_rows; /* a group's row of `values` */
    const int32_t *columns;
    const double *values;
} Matrix;

static inline lanes at(const double *x, int64_t first, int64_t count) {
    lanes values = {0};
    memcpy(&values, x + first, count * sizeof *x);
    return values;
}

static inline lanes slice_product(const Matrix *a, int64_t slice, const double *x) {
    lanes sum = {0}, entries, operands;
    for (int64_t k = a->starts[slice]; k < a->starts[slice + 1]; k++) {
        const int64_t source = a->sources[k];
        memcpy(&entries, a->values + (int64_t)LANES * a->value_rows[k], sizeof entries);
        if (source >= 0)
            memcpy(&operands, x + source, sizeof operands);
        else
            for (int i = 0; i < LANES; i++) operands[i] = x[a->columns[LANES * ~source + i]];
        sum += entries * operands;
    }
    return sum;
}

#define STORE_SLICE(length, expression)                                     \
    {                                                                       \
        const int64_t count = length;                                       \
        const lanes product = slice_product(&matrix, first / LANES, x);     \
        const lanes result = expression;                                    \
        memcpy(out + first, &result, count * sizeof *out);                  \
    }

/* The last slice stands apart, so that the others' length is known when compiling. */
#define FOR_EACH_SLICE(expression)                                          \
    {                                                                       \
        const Matrix matrix = *a;                                           \
        int64_t first = 0;                                                  \
        for (; first + LANES <= matrix.rows; first += LANES)                \
            STORE_SLICE(LANES, expression)                                  \
        if (first < matrix.rows) STORE_SLICE(matrix.rows - first, expression) \
    }

/* out = factor A x + offset. The offset may be NULL, or `out` itself. */
void multiply(const Matrix *a, const double *x, double factor, const double *offset, double *out) {
    if (offset)
        FOR_EACH_SLICE(factor * product + at(offset, first, count))
    else
        FOR_EACH_SLICE(factor * product)
}

/* out = x + factor weights (load - A x) */
void relax(const Matrix *a, const double *x, double factor, const double *weights,
           const double *load, double *restrict out) {
    FOR_EACH_SLICE(at(x, first, count) +
                   factor * at(weights, first, count) * (at(load, first, count) - product))
}

/* Laying a CSR matrix out. An entry's diagonal is its column minus its row's place in the slice. */

#define PADDING 2.5 /* so many groups on diagonals are still quicker than one of any columns */
#define MOST 1024   /* diagonals in a slice */

typedef struct {
    int count, longest; /* of the diagonals, and of the rows */
    int32_t diagonals[MOST];
} Slice;

/* Neighbouring rows have nearly the same diagonals, so the search starts at the last one found. */
static int find(Slice *slice, int32_t diagonal, int *last) {
    for (int step = 1; step <= slice->count; step++) {
        const int k = *last + step - (*last + step >= slice->count ? slice->count : 0);
        if (slice->diagonals[k] == diagonal) return *last = k;
    }
    slice->diagonals[slice->count] = diagonal;
    return *last = slice->count++;
}

/* Sets each slice's start, and its number of groups that are not on diagonals. */
void count_groups(int rows, int width, const int32_t *csr, const int32_t *columns,
                  const int32_t *order, int64_t *starts, int32_t *scattered) {
    for (int first = 0; first < rows; first += LANES) {
        Slice slice;
        const int lanes = rows - first < LANES ? rows - first : LANES;
        int fits = 1, last = -1;
        slice.count = slice.longest = 0;
        for (int i = 0; i < lanes; i++) {
            const int length = csr[order[first + i] + 1] - csr[order[first + i]];
            if (length > slice.longest) slice.longest = length;
        }
        for (int i = 0; i < lanes; i++)
            for (int k = csr[order[first + i]]; fits && k < csr[order[first + i] + 1]; k++) {
                const int32_t diagonal = columns[k] - i;
                find(&slice, diagonal, &last);
                fits = 0 <= diagonal && diagonal <= width - LANES && slice.count < MOST &&
                       slice.count <= PADDING * slice.longest;
            }
        scattered[first / LANES] = fits ? 0 : slice.longest;
        starts[first / LANES + 1] = starts[first / LANES] + (fits ? slice.count : slice.longest);
    }
}

/* Sets the Matrix's `sources` and `columns`, and each entry's place among its values. */
void place_entries(int rows, int width, const int32_t *csr, const int32_t *columns,
                   const int32_t *order, const int64_t *starts, const int32_t *scattered,
                   int32_t *sources, int32_t *lists, int64_t *places) {
    int64_t listed = 0;
    for (int first = 0; first < rows; first += LANES) {
        Slice slice;
        const int64_t start = starts[first / LANES], is_scattered = scattered[first / LANES] > 0;
        int last = -1;
        slice.count = 0;
        for (int i = 0; i < LANES && first + i < rows; i++)
            for (int row = order[first + i], k = csr[row]; k < csr[row + 1]; k++) {
                const int group = is_scattered ? k - csr[row] : find(&slice, columns[k] - i, &last);
                sources[start + group] = is_scattered ? ~(listed + group) : columns[k] - i;
                if (is_scattered) lists[LANES * (listed + group) + i] = columns[k];
                places[k] = LANES * (start + group) + i;
            }
        listed += scattered[first / LANES];
    }
}
