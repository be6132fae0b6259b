//! Whether a coordinate reference system measures in degrees, in each of the ways that files state one.

use serde_json::Value;

/// Well-known text, or its form in JSON. A projected system names the geographic one beneath it too.
pub(super) fn definition_in_degrees(definition: &str) -> bool {
    let definition = definition.to_uppercase();
    let names = |words: &[&str]| words.iter().any(|word| definition.contains(word));
    names(&["GEOGCS", "GEOGCRS", "GEOGRAPHICCRS", "ELLIPSOIDAL"])
        && names(&["DEGREE"])
        && !names(&["PROJCS", "PROJCRS", "PROJECTEDCRS"])
}

/// GeoJSON's member `crs`, which names a code such as `urn:ogc:def:crs:EPSG::4326`.
pub(super) fn code_in_degrees(crs: &Value) -> bool {
    let properties = &crs["properties"];
    let name = properties["name"].as_str().map_or_else(|| properties["code"].to_string(), str::to_uppercase);
    let code = name.rsplit([':', '/']).next().unwrap_or_default();
    // EPSG numbers its geographic systems from 4000. The later ones are those of Taiwan, the United States, Mexico,
    // Japan, Italy and Australia. The few projections in that range have coordinates that cannot be degrees.
    code.starts_with("CRS")
        || matches!(code.parse(), Ok(4000..5000 | 3824 | 6318 | 6365 | 6668 | 6706 | 7844 | 104_000..105_000))
}
