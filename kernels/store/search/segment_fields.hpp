// Reads the structs of segment.hpp from the Python objects of the same names. Each function checks
// the arrays' shapes, so that no kernel reads or writes outside an array.
#pragma once

#include "applications/compression/layout_fields.hpp"
#include "core/named_fields.hpp"
#include "store/search/segment.hpp"

namespace lowdim {

// A code or a node has at most so many coordinates, which keeps the integer sums from overflowing.
constexpr size_t most_code_dimensions = 8192;

inline Metric metric_of(const Fields& name) {
    const std::string text = name.as<std::string>();
    if (text == "l2") return Metric::l2;
    if (text == "cosine") return Metric::cosine;
    return Metric::dot;
}

inline std::optional<HadamardMap> hadamard_of(const Fields& map) {
    if (!map) return {};
    const auto [key, block, rounds, kept] =
        map.as<std::tuple<uint64_t, size_t, size_t, Array1<const uint32_t>>>();
    require(block >= smallest_transform && kept.size() <= block && rounds > 1);
    require_below(kept, block);
    return HadamardMap{key, block, rounds, kept.data(), kept.size()};
}

inline Quantizer quantizer_of(const Fields& fields) {
    const Matrix<const double> centre = fields["centre"].matrix<const double>();
    const Quantizer quantizer{metric_of(fields["metric"]),
                              fields["width"].as<size_t>(),
                              std::ldexp(1.0, -fields["exponent"].as<int>()),
                              centre.rows ? centre.data : nullptr,
                              hadamard_of(fields["narrowing_map"]),
                              hadamard_of(fields["rotation_map"]),
                              dense_sums<false>(centre.data, centre.data, centre.rows).first};
    require(centre.rows == quantizer.width || (centre.rows == 0 && !quantizer.rotation));
    require(quantizer.dimensions() % (8 * bytes_per_widening) == 0);
    require(quantizer.dimensions() <= most_code_dimensions);
    require(!quantizer.rotation ||
            (quantizer.narrowing ? quantizer.narrowing->k : quantizer.width) <=
                quantizer.dimensions());
    return quantizer;
}

inline BinaryCodes binary_codes_of(const Fields& fields, size_t dimensions) {
    const BinaryCodes codes{fields["bits"].stored<uint8_t>(),
                            fields["factors"].stored<float>(),
                            fields["prefixes"].stored<uint8_t>(),
                            fields["by_row"].stored<uint8_t>(),
                            fields["n"].as<size_t>(),
                            fields["largest_own"].as<double>(),
                            nullptr};
    const size_t blocks = dimensions ? divide_up(codes.places, block_rows) : 0;
    require(codes.bits.rows >= blocks && codes.bits.columns == dimensions / 8 * block_rows);
    require(codes.factors.rows >= blocks && codes.factors.columns == factor_count * block_rows);
    if (codes.prefixes.rows || codes.by_row.rows) {
        const size_t lines = codes.prefixes.columns / block_rows;
        require(codes.prefixes.rows == blocks && codes.by_row.rows >= codes.places);
        require(codes.prefixes.columns % (bytes_per_widening * block_rows) == 0);
        require(short_factor_bytes < lines && lines <= codes.code_bytes());
        require(codes.by_row.columns >= factor_bytes + codes.code_bytes());
    }
    return codes;
}

// Reads rows that are not compressed, which are sparse if they have `starts`.
template <class T>
RowStore exact_rows_of(const Fields& fields, size_t size, size_t width) {
    const Metric metric = metric_of(fields["metric"]);
    const Stored<T> values = fields["values"].stored<T>();
    if (!fields.has("starts")) {
        require(values.rows == size && values.columns == width);
        return DenseRows<T>{metric, values};
    }
    const CsrRows<T> rows{metric, fields["starts"].stored<int64_t>(),
                          fields["columns"].stored<int64_t>(), values};
    require(rows.starts.rows == size + 1 && rows.columns.rows == values.rows &&
            values.columns == 1);
    return rows;
}

inline CodeAnchors anchors_of(const Fields& space, size_t width) {
    const auto units = space["anchor_units"].matrix<const double>();
    const auto lengths = space["anchor_lengths"].matrix<const double>();
    const auto middle = space["middle"].matrix<const double>();
    const auto offset_squares = space["offset_squares"].matrix<const double>();
    require(units.rows > 0 && units.columns == width && middle.rows == width);
    require(lengths.rows == units.rows && offset_squares.rows == units.rows);
    return {
        metric_of(space["metric"]), space["scale"].as<double>(), units, lengths.data, middle.data,
        offset_squares.data};
}

inline RowStore row_store_of(const Fields& fields, size_t size, size_t width) {
    if (!fields.has("codes"))
        return fields["values"]["unchecked"].holds<float>()
                   ? exact_rows_of<float>(fields, size, width)
                   : exact_rows_of<double>(fields, size, width);
    const CodedRows rows{layout_of(fields["space"]["layout"].as<LayoutFields>()),
                         fields["codes"].stored<uint8_t>(),
                         fields["lengths"].stored<double>(),
                         fields["terms"].stored<float>(),
                         fields["space"]["centre_mask"].as<uint8_t>(),
                         anchors_of(fields["space"], width)};
    require(rows.codes.rows == size && rows.codes.columns == rows.layout.bytes &&
            rows.layout.width == width);
    require(rows.lengths.rows == size && rows.terms.rows == size &&
            rows.terms.columns == first_scale_column + rows.layout.groups);
    return rows;
}

// Reads an inverted index, whose contents postings.py has already checked.
inline Postings postings_of(const Fields& fields, size_t size) {
    const auto columns = fields["columns"].matrix<const int64_t>();
    const auto terms = fields["terms"].matrix<const float>();
    const auto full = fields["full"].matrix<const float>();
    require(terms.rows == 2 && terms.columns >= size + vector_padding &&
            full.columns == terms.columns);
    return {size,
            columns.rows,
            columns.data,
            fields["starts"].matrix<const int64_t>().data,
            fields["entry_rows"].matrix<const int32_t>().data,
            fields["entry_values"].matrix<const float>().data,
            fields["peaks"].matrix<const float>().data,
            fields["full_lines"].matrix<const int32_t>().data,
            full,
            terms[0],
            terms[1]};
}

inline AnyNodes nodes_of(const Fields& fields) {
    const AnyNodes nodes{fields["bits"].as<int>(), fields["dimensions"].as<size_t>(),
                         fields["lines"].stored<uint8_t>()};
    require(nodes.lines.columns > cache_line && nodes.lines.columns % cache_line == 0);
    require(nodes.lines.rows < most_nodes && nodes.dimensions <= most_code_dimensions);
    // The padding is less than a cache line, which holds up to two coordinates a byte.
    require(nodes.with_precision(
        [](const auto& each) { return each.width() - each.dimensions < 2 * cache_line; }));
    return nodes;
}

inline WalkPlan walk_plan_of(const Fields& fields) {
    const BeamSize beam{fields["neighbours"].as<size_t>(), fields["margin"].as<float>(),
                        fields["least_beam"].as<size_t>(), fields["most_beam"].as<size_t>()};
    require(0 < beam.count && beam.count <= beam.least && beam.least <= beam.most &&
            beam.most < 1 << 20 && beam.margin >= 0);
    WalkPlan plan{beam, fields["budget"].as<size_t>(), {}};
    const nb::tuple limits = fields["limits"].as<nb::tuple>();
    require(limits.size() == plan.limits.size());
    for (size_t measure = 0; measure < limits.size(); ++measure)
        plan.limits[measure] = nb::cast<float>(limits[measure]);
    return plan;
}

inline Graph graph_of(const Fields& fields, const Quantizer& quantizer, Owners& owners) {
    Graph graph{nodes_of(fields["nodes"]),
                fields["edges"].stored<uint32_t>(),
                fields["entries"].matrix<const uint32_t>(),
                fields["copies"].matrix<const uint32_t>(),
                fields["row_length"].as<double>(),
                {}};
    require(graph.edges.rows == graph.nodes.lines.rows && graph.edges.columns > 0 &&
            graph.copies.columns == 2);
    require(quantizer.centre &&
            graph.nodes.dimensions ==
                (quantizer.rotation ? quantizer.dimensions() : quantizer.width));
    for (const nb::handle plan : fields["plans"].as<nb::tuple>())
        graph.plans.push_back(walk_plan_of({plan, owners}));
    return graph;
}

inline Trial trial_of(const Fields& fields, size_t queries) {
    const Trial trial{walk_plan_of(fields["plan"]), fields["starts"].matrix<const uint32_t>(),
                      fields["withheld"].matrix<const uint32_t>(),
                      fields["outcomes"].matrix<float>()};
    for (const size_t rows : {trial.starts.rows, trial.withheld.rows, trial.outcomes.rows})
        require(rows == 0 || rows == queries);
    require(trial.outcomes.rows == 0 || trial.outcomes.columns == 1 + Hardness{}.size());
    return trial;
}

}  // namespace lowdim
