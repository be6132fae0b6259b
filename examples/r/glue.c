/* R's .C passes every argument as a pointer, so it needs one function of that shape. */
#include <stdio.h>

#include "geolag.h"

/* Fits a model to numeric columns, stored one after another, and writes CSV or a message into `answer`. */
void fit_from_r(char **names, int *width, double *values, int *rows, char **source, char **options, unsigned char *answer,
                int *room, int *status) {
    GeolagTable *data = NULL;
    GeolagWeights *weights = NULL;
    GeolagFit *fit = NULL;
    char *csv = NULL;
    *status = geolag_table_new(&data);
    for (int at = 0; at < *width && !*status; at++)
        *status = geolag_table_add_numbers(data, names[at], values + (size_t)at * *rows, *rows);
    if (!*status) *status = geolag_weights_open(*source, NULL, NULL, &weights);
    if (!*status) *status = geolag_fit(data, weights, NULL, *options, &fit);
    if (!*status) *status = geolag_fit_render(fit, "csv", &csv);
    *room = snprintf((char *)answer, *room, "%s", *status ? geolag_last_error() : csv);
    geolag_string_free(csv);
    geolag_fit_free(fit);
    geolag_weights_free(weights);
    geolag_table_free(data);
}
