//! Whether a coordinate reference system measures in degrees, in each of the ways that files state one.

use serde_json::Value;

/// Runs of EPSG codes, outside the 4000s, that hold geographic systems and no projected one.
#[rustfmt::skip]
const GEOGRAPHIC: &[[u32; 2]] = &[
    [3819, 3824], [3889, 3889], [3906, 3906], [5013, 5013], [5132, 5132], [5228, 5233], [5246, 5246], [5252, 5252],
    [5264, 5264], [5324, 5324], [5340, 5340], [5354, 5354], [5360, 5360], [5365, 5365], [5371, 5381], [5393, 5393],
    [5451, 5451], [5464, 5464], [5467, 5467], [5489, 5489], [5524, 5527], [5546, 5546], [5561, 5561], [5593, 5593],
    [5681, 5681], [5886, 5886], [6135, 6135], [6207, 6207], [6311, 6311], [6318, 6325], [6365, 6365], [6668, 6668],
    [6706, 6706], [6783, 6783], [6881, 6883], [6892, 6894], [6980, 6983], [6987, 6990], [7035, 7041], [7073, 7073],
    [7084, 7088], [7133, 7139], [7373, 7373], [7683, 7686], [7798, 7798], [7844, 7844], [7881, 7881], [7886, 7886],
    [8042, 8043], [8086, 8086], [8232, 8255], [8351, 8351], [8427, 8431], [8449, 8449], [8545, 8545], [8685, 8685],
    [8694, 8818], [8860, 8902], [8907, 8907], [8949, 8949], [8972, 9019], [9053, 9140], [9148, 9148], [9153, 9153],
    [9184, 9184], [9248, 9248], [9251, 9251], [9253, 9253], [9294, 9294], [9299, 9299], [9309, 9309], [9333, 9333],
    [9364, 9364], [9372, 9372], [9380, 9384], [9403, 9403], [9453, 9453], [9470, 9470], [9474, 9475], [9547, 9547],
    [9696, 9696], [9702, 9702], [9739, 9739], [9755, 9758], [9763, 9763], [9777, 9784], [9866, 9866], [9871, 9871],
    [9939, 9939], [9964, 9964], [9969, 9969], [9974, 9974], [9990, 10158], [10175, 10178], [10185, 10185],
    [10191, 10191], [10196, 10196], [10204, 10204], [10209, 10209], [10214, 10214], [10219, 10219], [10224, 10224],
    [10229, 10229], [10237, 10237], [10249, 10249], [10252, 10252], [10256, 10256], [10260, 10260], [10265, 10265],
    [10268, 10268], [10272, 10272], [10277, 10277], [10284, 10284], [10299, 10305], [10307, 10312], [10328, 10328],
    [10345, 10414], [10468, 10468], [10475, 10475], [10571, 10571], [10606, 10606], [10623, 10623], [10628, 10628],
    [10671, 10673], [20033, 20041], [20046, 20046],
];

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
    // EPSG numbered its first geographic systems from 4000, and Esri its own from 104000. The few projections in
    // those ranges have coordinates that cannot be degrees.
    let is_geographic = |code: u32| {
        matches!(code, 4000..5000 | 104_000..105_000)
            || GEOGRAPHIC.iter().any(|&[first, last]| (first..=last).contains(&code))
    };
    code.starts_with("CRS") || code.parse().is_ok_and(is_geographic)
}
