// Estimates a query's value for a compressed row straight from the row's code. The levels of the
// trellis code are multiplied with the rotated query as they are decoded, so no row is rebuilt.
// A row is stored as an anchor, which is the centroid of its cluster, plus a coded residual.
// CodeQueries in scorer.hpp has the formula.
#pragma once

#include "applications/compression/trellis_code.hpp"
#include "store/search/code_queries.hpp"

namespace lowdim {

// The columns of CodedRows::terms. The scales of the groups come last.
constexpr size_t row_term_column = 0;
constexpr size_t shift_column = 1;
constexpr size_t first_scale_column = 2;

// A segment's compressed rows.
struct CodedRows {
    CodeLayout layout;       // how a code's bits are spent
    Stored<uint8_t> codes;   // each row's code
    Stored<double> lengths;  // each row's `length` in the formula
    Stored<float> terms;     // each row's term, its shift and its groups' scales
    uint8_t centre_mask;     // the bits of a code's first byte that number its anchor
    CodeAnchors anchors;     // the same for every segment of an index

    std::unique_ptr<Scorer> scorer(const Queries& queries) const;
};

class CodeScorer final : public Scorer {
  public:
    CodeScorer(const CodedRows& rows, CodeQueries queries)
        : layout_(rows.layout), reader_(layout_), rows_(rows), queries_(queries) {}

    void prefetch(size_t row) const override {
        rows_.codes.prefetch(row);
        __builtin_prefetch(rows_.terms[row]);
        __builtin_prefetch(rows_.lengths[row]);
    }

    double operator()(size_t query, size_t row) const override {
        const float* terms = rows_.terms.checked(row);
        const float* rotated = queries_.rotated[query];
        reader_.start(rows_.codes.checked(row));
        SixteenSums sums;
        for (const Run& run : layout_.runs) {
            SixteenSums products;
            reader_.read(run, [&](size_t at, size_t part, Vector<float> levels) {
                products.parts[part] += levels * load(rotated + run.first + at);
            });
            for (size_t part = 0; part < 16 / lanes<float>; ++part)
                sums.parts[part] += products.parts[part] * terms[first_scale_column + run.group];
        }
        const size_t anchor =
            std::min<size_t>(rows_.codes[row][0] & rows_.centre_mask, queries_.bases.columns - 1);
        const double product = sums.total() + terms[shift_column] * queries_.pulls[query][anchor];
        const double length = *rows_.lengths.checked(row);
        return queries_.bases[query][anchor] +
               length * (terms[row_term_column] + length * queries_.square_weight -
                         queries_.gains[query] * product);
    }

  private:
    const CodeLayout& layout_;
    mutable CodeReader reader_;
    const CodedRows& rows_;
    CodeQueries queries_;
};

inline std::unique_ptr<Scorer> CodedRows::scorer(const Queries& queries) const {
    return std::make_unique<CodeScorer>(*this, queries.coded);
}

}  // namespace lowdim
