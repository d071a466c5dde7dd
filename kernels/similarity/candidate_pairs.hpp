// Checks the pairs that share a bucket, either all of them or only enough to find the groups.
#pragma once

#include <vector>

#include "common/inner_products.hpp"

namespace lowdim {

// One band's buckets: each entry is a 32-bit key above a row number, and they are sorted.
struct Band {
    const uint64_t* entries;
    size_t count;
    size_t number;
    Matrix<const uint32_t> keys;  // every row's key in every band

    bool met_earlier(size_t a, size_t b) const {
        uint32_t shared = 0;
        for (size_t band = 0; band < number; ++band) shared |= keys[a][band] == keys[b][band];
        return shared;
    }

    template <class Visit>
    void for_each_bucket(Visit visit) const {
        std::vector<uint32_t> rows;
        for (size_t first = 0, end = 0; first < count; first = end) {
            for (rows.clear(); end < count && entries[end] >> 32 == entries[first] >> 32; ++end)
                rows.push_back(uint32_t(entries[end]));
            visit(rows);
        }
    }
};

struct Link {
    int64_t first, second;
    double similarity;
};

// Sets are sorted and have no repeats. Gives 0 for a pair that cannot reach the threshold.
struct Jaccard {
    const int64_t* starts;
    const uint64_t* elements;
    double threshold;

    double operator()(size_t a, size_t b) const {
        int64_t i = starts[a], j = starts[b];
        const int64_t i_end = starts[a + 1], j_end = starts[b + 1], total = i_end - i + j_end - j;
        const int64_t needed = int64_t(threshold * total / (1 + threshold)) - 1;
        int64_t shared = 0;
        while (i < i_end && j < j_end) {
            if (shared + std::min(i_end - i, j_end - j) < needed) return 0;
            const uint64_t x = elements[i], y = elements[j];
            shared += x == y, i += x <= y, j += y <= x;
        }
        return shared ? double(shared) / double(total - shared) : 0;
    }
};

template <class T>
struct DenseCosine {
    Matrix<const T> rows;
    const double* lengths;

    double operator()(size_t a, size_t b) const {
        return dense_sums<false>(rows[a], rows[b], rows.columns).first / lengths[a] / lengths[b];
    }
};

// Columns ascend strictly.
template <class T>
struct SparseCosine {
    SparseRows<T> rows;
    const double* lengths;

    double operator()(size_t a, size_t b) const {
        double product = 0;
        for (int64_t i = rows.starts[a], j = rows.starts[b];
             i < rows.starts[a + 1] && j < rows.starts[b + 1];) {
            const int64_t x = rows.columns[i], y = rows.columns[j];
            if (x == y) product += double(rows.values[i]) * rows.values[j];
            i += x <= y, j += y <= x;
        }
        return product / lengths[a] / lengths[b];
    }
};

template <class Similarity>
std::vector<Link> list_links(const Band& band, const Similarity& similarity, double threshold) {
    std::vector<Link> links;
    band.for_each_bucket([&](const std::vector<uint32_t>& rows) {
        for (size_t i = 0; i < rows.size(); ++i) {
            for (size_t j = i + 1; j < rows.size(); ++j) {
                if (band.met_earlier(rows[i], rows[j])) continue;
                const double value = similarity(rows[i], rows[j]);
                if (value >= threshold) links.push_back({rows[i], rows[j], value});
            }
        }
    });
    return links;
}

// Union-find, in which a group's root is its lowest row.
inline int64_t root_of(int64_t* parents, int64_t row) {
    while (parents[row] != row) row = parents[row] = parents[parents[row]];
    return row;
}

// Rows that are joined already are never compared, so a bucket of near-copies takes linear time.
template <class Similarity>
void join_groups(const Band& band, const Similarity& similarity, double threshold,
                 int64_t* parents) {
    std::vector<std::vector<uint32_t>> groups;
    band.for_each_bucket([&](const std::vector<uint32_t>& rows) {
        groups.clear();
        for (const uint32_t row : rows) {
            const auto matches = [&](uint32_t other) {
                return !band.met_earlier(row, other) && similarity(other, row) >= threshold;
            };
            std::vector<uint32_t> joined{row};
            for (size_t g = 0; g < groups.size();) {
                const int64_t ours = root_of(parents, row), theirs = root_of(parents, groups[g][0]);
                if (ours != theirs && std::none_of(groups[g].begin(), groups[g].end(), matches)) {
                    ++g;
                    continue;
                }
                parents[std::max(ours, theirs)] = std::min(ours, theirs);
                if (groups[g].size() > joined.size()) joined.swap(groups[g]);
                joined.insert(joined.end(), groups[g].begin(), groups[g].end());
                groups[g].swap(groups.back());
                groups.pop_back();
            }
            groups.push_back(std::move(joined));
        }
    });
}

}  // namespace lowdim
