/*
 * geolag's C interface. Generated from src/bindings/c.rs: GEOLAG_BLESS=1 cargo test header
 *
 * Strings are UTF-8 and end with a zero. `options` is a JSON object whose keys are those of the command line, with _
 * for -, or NULL for none. Arrays have the stated length, and are copied. A function that makes a handle writes it
 * through its last argument, or NULL if it fails. Free each handle once, in any order; freeing NULL does nothing.
 * Threads may share a handle, except a table that is being added to.
 */

#ifndef GEOLAG_H
#define GEOLAG_H

#include <stddef.h>
#include <stdint.h>

/**
 * What a call came to. After anything but `GEOLAG_STATUS_OK`, `geolag_last_error` has the message.
 */
typedef enum GeolagStatus {
  /**
   * Done.
   */
  GEOLAG_STATUS_OK = 0,
  /**
   * A file, a table or a matrix is at fault.
   */
  GEOLAG_STATUS_INPUT = 1,
  /**
   * An option or an argument is wrong.
   */
  GEOLAG_STATUS_USAGE = 2,
  /**
   * The model cannot be estimated on these data.
   */
  GEOLAG_STATUS_ESTIMATION = 3,
  /**
   * A GPU is missing or has failed.
   */
  GEOLAG_STATUS_DEVICE = 4,
  /**
   * A bug in geolag.
   */
  GEOLAG_STATUS_INTERNAL = 5,
} GeolagStatus;

/**
 * A fitted model.
 */
typedef struct GeolagFit GeolagFit;

/**
 * A W prepared for log-determinants, traces and impact multipliers.
 */
typedef struct GeolagSpectrum GeolagSpectrum;

/**
 * Named columns of equal length.
 */
typedef struct GeolagTable GeolagTable;

/**
 * Spatial weights, before normalization.
 */
typedef struct GeolagWeights GeolagWeights;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * The message of this thread's last failed call. It is valid until the next one fails.
 */
const char *geolag_last_error(void);

/**
 * Makes a table without columns.
 */
enum GeolagStatus geolag_table_new(struct GeolagTable **table);

/**
 * Reads a table. Options: `separator`, `decimal`, `encoding`, `na`, `skip`, `sheet`.
 */
enum GeolagStatus geolag_table_read(const char *path,
                                    const char *options,
                                    struct GeolagTable **table);

/**
 * Adds a copy of a column of numbers, in which NaN marks a missing value.
 */
enum GeolagStatus geolag_table_add_numbers(struct GeolagTable *table,
                                           const char *name,
                                           const double *values,
                                           size_t rows);

/**
 * Adds a copy of a column of text, in which NULL or an empty string marks a missing value.
 */
enum GeolagStatus geolag_table_add_text(struct GeolagTable *table,
                                        const char *name,
                                        const char *const *values,
                                        size_t rows);

/**
 * Frees a table.
 */
void geolag_table_free(struct GeolagTable *table);

/**
 * Reads weights from a file, or builds them by a rule such as `knn:6`. `data` is NULL unless a rule or a mass needs it.
 * Options: `id`, `coords`, `lonlat`, `planar`, `snap`, `power`, `distances`, `mass`, `mass_share`, `encoding`, `matrix`.
 */
enum GeolagStatus geolag_weights_open(const char *source,
                                      const struct GeolagTable *data,
                                      const char *options,
                                      struct GeolagWeights **weights);

/**
 * Copies a matrix in compressed sparse row form, counted from 0: `starts` has `units + 1` entries, and `columns`
 * and `values` have `starts[units]`. `ids` has `units` strings, or is NULL.
 */
enum GeolagStatus geolag_weights_from_csr(size_t units,
                                          const uint32_t *starts,
                                          const uint32_t *columns,
                                          const double *values,
                                          const char *const *ids,
                                          struct GeolagWeights **weights);

/**
 * Frees weights.
 */
void geolag_weights_free(struct GeolagWeights *weights);

/**
 * Estimates a model. `options` has `formula` and any other option of `geolag fit`, as in
 * `{"formula": "y ~ x", "model": "sdm", "id": "FIPS"}`. Either W may be NULL.
 */
enum GeolagStatus geolag_fit(const struct GeolagTable *data,
                             const struct GeolagWeights *weights,
                             const struct GeolagWeights *error_weights,
                             const char *options,
                             struct GeolagFit **fit);

/**
 * The same with a W of its own for W X, as under `--durbin-weights`. Any W may be NULL.
 */
enum GeolagStatus geolag_fit_durbin(const struct GeolagTable *data,
                                    const struct GeolagWeights *weights,
                                    const struct GeolagWeights *error_weights,
                                    const struct GeolagWeights *durbin_weights,
                                    const char *options,
                                    struct GeolagFit **fit);

/**
 * The same with a W for each of the data's `periods`, earliest first.
 */
enum GeolagStatus geolag_fit_by_period(const struct GeolagTable *data,
                                       const struct GeolagWeights *const *weights,
                                       size_t periods,
                                       const char *options,
                                       struct GeolagFit **fit);

/**
 * Gives the estimate and the standard error of the coefficient of that name.
 */
enum GeolagStatus geolag_fit_coefficient(const struct GeolagFit *fit,
                                         const char *name,
                                         double *estimate,
                                         double *std_error);

/**
 * Writes the whole fit as `json`, which has its notes and warnings, or as `text`, `csv`, `markdown`, `latex` or
 * `html`. Free the result with `geolag_string_free`.
 */
enum GeolagStatus geolag_fit_render(const struct GeolagFit *fit,
                                    const char *format_name,
                                    char **result);

/**
 * Frees a string from `geolag_fit_render`.
 */
void geolag_string_free(char *string);

/**
 * Frees a fit.
 */
void geolag_fit_free(struct GeolagFit *fit);

/**
 * Prepares a W. Options: `normalize`, `tolerance` (for each unit; 1e-6), `logdet`, `backend`, `adapter`, `seed`,
 * `threads`.
 */
enum GeolagStatus geolag_spectrum_new(const struct GeolagWeights *weights,
                                      const char *options,
                                      struct GeolagSpectrum **spectrum);

/**
 * Gives ln|I - rho W|.
 */
enum GeolagStatus geolag_spectrum_logdet(const struct GeolagSpectrum *spectrum,
                                         double rho,
                                         double *logdet);

/**
 * Gives two numbers: tr G and tr G^2, with G = W (I - rho W)^-1.
 */
enum GeolagStatus geolag_spectrum_traces(const struct GeolagSpectrum *spectrum,
                                         double rho,
                                         double *traces);

/**
 * Gives four numbers for each of `count` values of rho: the mean diagonal and the mean row sum of (I - rho W)^-1,
 * and the same of (I - rho W)^-1 W.
 */
enum GeolagStatus geolag_spectrum_multipliers(const struct GeolagSpectrum *spectrum,
                                              const double *rhos,
                                              size_t count,
                                              double *multipliers);

/**
 * Gives two numbers: the ends of the range of rho.
 */
enum GeolagStatus geolag_spectrum_range(const struct GeolagSpectrum *spectrum, double *range);

/**
 * Frees a prepared W.
 */
void geolag_spectrum_free(struct GeolagSpectrum *spectrum);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* GEOLAG_H */
