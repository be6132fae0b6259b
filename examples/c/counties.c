/* The county fit and a log-determinant from C. docs/embedding.md says how to build it. */
#include <stdio.h>
#include <stdlib.h>

#include "geolag.h"

static void check(GeolagStatus status) {
    if (status != GEOLAG_STATUS_OK) {
        fprintf(stderr, "error %d: %s\n", (int)status, geolag_last_error());
        exit(1);
    }
}

int main(void) {
    GeolagTable *data;
    GeolagWeights *weights;
    check(geolag_table_read("data/counties/counties.csv", NULL, &data));
    check(geolag_weights_open("data/counties/queen.gal", NULL, NULL, &weights));

    GeolagFit *fit;
    const char *options = "{\"model\": \"sdm\", \"id\": \"FIPS\", \"formula\": "
                          "\"log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)\"}";
    check(geolag_fit(data, weights, NULL, options, &fit));
    char *table;
    check(geolag_fit_render(fit, "text", &table));
    puts(table);

    double rho, std_error, logdet;
    GeolagSpectrum *core;
    check(geolag_fit_coefficient(fit, "rho", &rho, &std_error));
    check(geolag_spectrum_new(weights, NULL, &core));
    check(geolag_spectrum_logdet(core, rho, &logdet));
    printf("rho = %.6f (%.6f), ln|I - rho W| = %.4f\n", rho, std_error, logdet);

    geolag_spectrum_free(core);
    geolag_string_free(table);
    geolag_fit_free(fit);
    geolag_weights_free(weights);
    geolag_table_free(data);
    return 0;
}
