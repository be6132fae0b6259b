/* The C interface on data in memory, and its errors. */
#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <string.h>

#include "geolag.h"

#define OK(call) assert((call) == GEOLAG_STATUS_OK)
#define FAILS(call, status, word) assert((call) == (status) && strstr(geolag_last_error(), word))

int main(void) {
    /* Three pairs of neighbours: |I - rho W| = (1 - rho^2)^3. */
    const uint32_t starts[] = {0, 1, 2, 3, 4, 5, 6}, columns[] = {1, 0, 3, 2, 5, 4}, outside[] = {1, 0, 3, 2, 5, 6};
    const double ones[] = {1, 1, 1, 1, 1, 1}, x[] = {1, 2, 3, 4, 5, 6}, y[] = {2, 1, 4, 3, 6, 5}, half = 0.5;
    const char *ids[] = {"a", "b", "c", "d", "e", "f"};
    GeolagWeights *weights;
    FAILS(geolag_weights_from_csr(6, starts, outside, ones, NULL, &weights), GEOLAG_STATUS_INPUT, "column");
    assert(weights == NULL);
    OK(geolag_weights_from_csr(6, starts, columns, ones, ids, &weights));

    GeolagSpectrum *core;
    double out[4];
    FAILS(geolag_spectrum_new(weights, "{\"tolerence\": 1}", &core), GEOLAG_STATUS_USAGE, "tolerance");
    OK(geolag_spectrum_new(weights, NULL, &core));
    OK(geolag_spectrum_logdet(core, 0.5, out));
    assert(fabs(out[0] - 3 * log(0.75)) < 1e-12);
    OK(geolag_spectrum_traces(core, 0.5, out));
    assert(fabs(out[0] - 4) < 1e-12);
    OK(geolag_spectrum_multipliers(core, &half, 1, out));
    assert(fabs(out[0] - 4.0 / 3) < 1e-12 && fabs(out[1] - 2) < 1e-12);
    OK(geolag_spectrum_range(core, out));
    assert(fabs(out[0] + 1) < 1e-12 && fabs(out[1] - 1) < 1e-12);
    FAILS(geolag_spectrum_logdet(core, NAN, out), GEOLAG_STATUS_INPUT, "range");
    FAILS(geolag_spectrum_logdet(core, 0.5, NULL), GEOLAG_STATUS_USAGE, "NULL");
    FAILS(geolag_spectrum_logdet(NULL, 0.5, out), GEOLAG_STATUS_USAGE, "spectrum");

    GeolagTable *data;
    GeolagFit *fit;
    OK(geolag_table_new(&data));
    OK(geolag_table_add_text(data, "id", ids, 6));
    FAILS(geolag_table_add_numbers(data, "x", x, 5), GEOLAG_STATUS_INPUT, "5 rows");
    OK(geolag_table_add_numbers(data, "x", x, 6));
    OK(geolag_table_add_numbers(data, "y", y, 6));
    FAILS(geolag_fit(data, weights, NULL, "{\"formula\": \"y ~ z\"}", &fit), GEOLAG_STATUS_INPUT, "'z'");
    FAILS(geolag_fit(data, weights, NULL, "y ~ x", &fit), GEOLAG_STATUS_USAGE, "JSON");
    OK(geolag_fit(data, weights, NULL, "{\"formula\": \"y ~ x\", \"model\": \"ols\", \"id\": \"id\"}", &fit));
    OK(geolag_fit_coefficient(fit, "x", out, out + 1));
    assert(fabs(out[0] - 14.5 / 17.5) < 1e-12);
    FAILS(geolag_fit_coefficient(fit, "rho", out, out + 1), GEOLAG_STATUS_USAGE, "rho");

    /* Another W for W X: 1/d^2 along a line, times the mass y. The slope of an exact fit shows the lag. */
    GeolagWeights *gravity;
    GeolagFit *durbin;
    double exact[6];
    for (int from = 0; from < 6; from++) {
        double sum = 0, lag = 0;
        for (int to = 0; to < 6; to++) {
            double weight = to == from ? 0 : y[to] / (2 * (x[from] - x[to]) * (x[from] - x[to]));
            sum += weight;
            lag += weight * x[to];
        }
        exact[from] = x[from] + 3 * lag / sum + 1e-5 * y[from];
    }
    OK(geolag_table_add_numbers(data, "exact", exact, 6));
    FAILS(geolag_weights_open("knn:2", data, "{\"coords\": \"x,x\", \"power\": 2}", &gravity), GEOLAG_STATUS_USAGE, "--power");
    OK(geolag_weights_open("idw:inf", data, "{\"id\": \"id\", \"coords\": \"x,x\", \"power\": 2, \"mass\": \"y\"}", &gravity));
    OK(geolag_fit_durbin(data, weights, NULL, gravity, "{\"formula\": \"exact ~ x\", \"model\": \"slx\", \"id\": \"id\"}", &durbin));
    OK(geolag_fit_coefficient(durbin, "W*x", out, out + 1));
    assert(fabs(out[0] - 3) < 1e-3);

    /* Two periods of three units, on a path and then on a ring. y is x plus 3 times that period's lag of x. */
    const uint32_t path_starts[] = {0, 1, 3, 4}, path[] = {1, 0, 2, 1}, ring_starts[] = {0, 1, 2, 3}, ring[] = {1, 2, 0};
    const double unit[] = {1, 2, 3, 1, 2, 3}, period[] = {1, 1, 1, 2, 2, 2}, lags[] = {2, 2, 2, 5, 6, 4};
    GeolagWeights *first, *second;
    GeolagFit *changing;
    for (int row = 0; row < 6; row++) exact[row] = x[row] + 3 * lags[row] + 1e-5 * y[row] * y[row];
    OK(geolag_table_add_numbers(data, "unit", unit, 6));
    OK(geolag_table_add_numbers(data, "period", period, 6));
    OK(geolag_table_add_numbers(data, "moved", exact, 6));
    OK(geolag_weights_from_csr(3, path_starts, path, ones, NULL, &first));
    OK(geolag_weights_from_csr(3, ring_starts, ring, ones, NULL, &second));
    const GeolagWeights *both[] = {first, second}, *lacking[] = {first, NULL};
    const char *panel = "{\"formula\": \"moved ~ x\", \"model\": \"slx\", \"id\": \"unit\", \"time\": \"period\","
                        " \"fixed\": \"none\", \"case_weights\": \"y\"}";
    FAILS(geolag_fit_by_period(data, lacking, 2, panel, &changing), GEOLAG_STATUS_USAGE, "weights");
    OK(geolag_fit_by_period(data, both, 2, panel, &changing));
    OK(geolag_fit_coefficient(changing, "W*x", out, out + 1));
    assert(fabs(out[0] - 3) < 1e-3);

    geolag_fit_free(changing);
    geolag_weights_free(first);
    geolag_weights_free(second);
    geolag_fit_free(durbin);
    geolag_weights_free(gravity);
    geolag_fit_free(fit);
    geolag_fit_free(NULL);
    geolag_table_free(data);
    geolag_spectrum_free(core);
    geolag_weights_free(weights);
    return 0;
}
