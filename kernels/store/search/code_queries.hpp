// Works out, for queries of compressed rows, the terms that CodeQueries in scorer.hpp lists.
// compressed_rows.py derives them. An anchor is the origin or a centre that rows are coded from.
#pragma once

#include <cmath>
#include <vector>

#include "applications/compression/residuals.hpp"
#include "core/inner_products.hpp"
#include "reduction/checking/distances.hpp"
#include "store/search/scorer.hpp"

namespace lowdim {

// Some arrays are padded by so many floats, so that the widest vector may be loaded at their end.
constexpr size_t vector_padding = 16;

// A codec's anchors, rotated and scaled as CodeSpace in compressed_rows.py describes.
struct CodeAnchors {
    Metric metric;
    double scale;                  // the power of two that lengths are multiplied by
    Matrix<const double> units;    // each anchor's direction
    const double* lengths;         // each anchor's length
    const double* middle;          // the point that distances are measured from
    const double* offset_squares;  // each anchor's squared distance from that point
};

// Holds a batch of queries in both forms that a search of compressed rows needs.
class CodeQueryTerms {
  public:
    // `rotated` has the queries after the codec's rotation, and neither scaled nor centred.
    CodeQueryTerms(const CodeAnchors& anchors, Matrix<const double> rotated)
        : anchors_(anchors),
          width_(rotated.columns),
          points_(rotated.data, rotated.data + rotated.rows * width_),
          directions_(rotated.rows * (width_ + vector_padding)),
          bases_(rotated.rows * anchors.units.rows),
          pulls_(bases_.size()),
          gains_(rotated.rows) {
        for (size_t q = 0; q < rotated.rows; ++q) prepare(q);
    }

    // Returns a view, which is valid for as long as this object is.
    Queries queries() const {
        const size_t count = gains_.size();
        const CodeQueries coded{{directions_.data(), count, width_ + vector_padding},
                                {bases_.data(), count, anchors_.units.rows},
                                {pulls_.data(), count, anchors_.units.rows},
                                gains_.data(),
                                anchors_.metric == Metric::l2 ? 1.0 : 0.0};
        return {count, {points_.data(), count, width_}, {}, coded};
    }

  private:
    // Returns a point's length, even if a double cannot hold its square.
    double length_of(const double* point) const {
        const double largest = largest_magnitude(point, width_);
        if (largest == 0) return 0;
        const auto square = [&](size_t i) { return (point[i] / largest) * (point[i] / largest); };
        return largest * std::sqrt(sum_of(width_, square));
    }

    double product(const double* a, const double* b) const {
        return dense_sums<false>(a, b, width_).first;
    }

    // Scales and centres query q, and fills in its terms.
    void prepare(size_t q) {
        const bool is_cosine = anchors_.metric == Metric::cosine;
        const bool is_distance = anchors_.metric != Metric::dot;
        double* point = &points_[q * width_];
        const double size = is_cosine ? length_of(point) : 1 / anchors_.scale;
        const double factor = size > 0 ? 1 / size : 1;
        for (size_t i = 0; i < width_; ++i)
            point[i] = point[i] * factor - (is_distance ? anchors_.middle[i] : 0);

        const double length = length_of(point);
        const double divisor = length > 0 ? length : 1;
        float* direction = &directions_[q * (width_ + vector_padding)];
        for (size_t i = 0; i < width_; ++i) direction[i] = float(point[i] / divisor);
        gains_[q] = is_distance ? 2 * divisor : divisor;

        const double along_middle = product(point, anchors_.middle);
        for (size_t anchor = 0; anchor < anchors_.units.rows; ++anchor) {
            const double pull = product(point, anchors_.units[anchor]);
            double base = -anchors_.lengths[anchor] * pull;
            // This is |point - offset|^2, where the offset is the anchor less the middle.
            if (is_distance)
                base =
                    2 * (base + along_middle) + length * length + anchors_.offset_squares[anchor];
            // The origin and a query of zeros each lack the length of 1 that the formula assumes.
            if (is_cosine) base += (1 - anchors_.lengths[anchor]) + (size == 0 ? 1 : 0);
            bases_[q * anchors_.units.rows + anchor] = base;
            pulls_[q * anchors_.units.rows + anchor] = pull / divisor;
        }
    }

    const CodeAnchors& anchors_;
    size_t width_;
    std::vector<double> points_;     // the queries, scaled and centred
    std::vector<float> directions_;  // the same at a length of 1, padded with zeros
    std::vector<double> bases_;
    std::vector<double> pulls_;
    std::vector<double> gains_;
};

}  // namespace lowdim
