// The Gram matrix of two sets of rows, with an error that does not grow with their width.
//
// The rows are cut into blocks of 256 columns. Within a block, products are summed in the working
// type, which is usually float32. Each block's sums are then added to doubles. So a product is off
// by at most about 256 roundings of the working type, times the two rows' lengths.
//
// The loops are those of a BLAS matrix product. The second set's block is transposed into panels
// that stay in the L2 cache, and a few rows of the first set at a time are multiplied by each panel
// in registers. Scaling, centring and the rows' lengths are worked out as the rows are copied.
#pragma once

#include <array>
#include <cmath>

#include "core/inner_products.hpp"
#include "reduction/checking/row_runs.hpp"

namespace lowdim {

constexpr size_t gram_block_columns = 256;
// Smaller values count as zero in float32, as their subnormal products would be very slow.
constexpr double least_single_value = 0x1p-50;

// Each value is read as value * scale - centre[column]. A null centre stands for zeros.
struct ScaleAndCentre {
    double scale;  // a power of two
    const double* centre;
};

// The sums of each row's squared values, after scaling.
struct RowSquares {
    double* centred;  // with the centre taken off
    double* plain;    // without
};

// A shuffle that takes runs of `run` lanes from its two vectors in turn: their even runs, or else
// their odd ones.
template <size_t run, bool takes_odd, size_t width>
struct AlternateRuns {
    static constexpr unsigned source(size_t lane) {
        const size_t within = takes_odd ? lane | run : lane & ~run;
        return lane & run ? width + within : within;
    }
};

// Transposes a square of vectors. It swaps the two quarters that are off the diagonal, and then
// does the same within each quarter. Only the first step moves lanes between a vector's halves,
// which is slow on AVX2.
template <class Real, size_t run = lanes<Real> / 2>
LOWDIM_INLINE void transpose(std::array<Vector<Real>, lanes<Real>>& square) {
    constexpr size_t size = lanes<Real>;
#pragma GCC unroll 16
    for (size_t i = 0; i < size; ++i) {
        if (i & run) continue;
        const Vector<Real> upper = square[i];
        const Vector<Real> lower = square[i | run];
        square[i] = shuffle<AlternateRuns<run, false, size>, Real>(upper, lower);
        square[i | run] = shuffle<AlternateRuns<run, true, size>, Real>(upper, lower);
    }
    if constexpr (run > 1) transpose<Real, run / 2>(square);
}

// Multiplies two sets of rows of type T, with products summed in the working type Real.
template <class T, class Real>
class GramProduct {
  public:
    GramProduct(RowRuns<T> first, RowRuns<T> second, ScaleAndCentre scaling)
        : first_(first),
          second_(second),
          scaling_(scaling),
          panel_count_(divide_up(second.rows, panel_rows)),
          lines_(std::max(rows_together, lanes<Real>) * gram_block_columns),
          panels_(panel_count_ * panel_size) {}

    // Adds the rows' inner products to `products`, and their squared lengths to `first` and
    // `second`. With `is_symmetric`, both sets are the same rows, and only the products on and
    // above the diagonal are complete. With `is_blank`, `products` is overwritten, and never read.
    void add_to(Matrix<double> products, RowSquares first, RowSquares second, bool is_symmetric,
                bool is_blank) {
        const size_t blocks = divide_up(first_.columns, gram_block_columns);
        // The blocks are made about equally deep, in whole vectors of the widest kind.
        constexpr size_t depth_unit = 16;
        const size_t even_depth =
            divide_up(divide_up(first_.columns, blocks), depth_unit) * depth_unit;
        for (column_ = 0; column_ < first_.columns; column_ += even_depth) {
            depth_ = std::min(even_depth, first_.columns - column_);
            overwrites_ = is_blank && column_ == 0;
            fill_panels(second);
            for (size_t row = 0; row < first_.rows; row += rows_together) {
                copy_lines(first_, row, rows_together, first);
                const size_t first_panel = is_symmetric ? row / panel_rows : 0;
                if (overwrites_) clear_panels(row, first_panel, products);
                for (size_t panel = first_panel; panel < panel_count_; ++panel) {
                    if (panel - first_panel < rows_together)
                        prefetch(first_, row + rows_together + panel - first_panel);
                    multiply(row, panel, products);
                }
            }
        }
    }

  private:
    // The sums of this many rows with a panel fill three quarters of the vector registers.
#if defined(__AVX512F__) || defined(__aarch64__)
    static constexpr size_t rows_together = 12;
#else
    static constexpr size_t rows_together = 6;
#endif
    static constexpr size_t panel_rows = 2 * lanes<Real>;  // rows of the second set in a panel
    static constexpr size_t panel_size = panel_rows * gram_block_columns;
    static constexpr size_t rows_ahead = 3;  // covers the latency of memory

    // Requests a row's part of the present block, if there is such a row.
    LOWDIM_INLINE void prefetch(const RowRuns<T>& rows, size_t row) const {
        if (row >= rows.rows) return;
        const T* values = rows[row] + column_;
        for (size_t at = 0; at < depth_; at += cache_line / sizeof(T))
            __builtin_prefetch(values + at, 0, 2);
    }

    // Copies one row's part of the block to `line`, and adds to its squares.
    template <bool is_centred>
    LOWDIM_INLINE void copy_line(const T* from, Real* line, double& centred, double& plain) const {
        const double scale = scaling_.scale;
        const double* centre = is_centred ? scaling_.centre + column_ : nullptr;
        const double least = sizeof(Real) == 4 ? least_single_value * least_single_value : 0;
        const size_t depth = depth_;
        Vector<double> centred_sums = {};
        Vector<double> plain_sums = {};
        size_t at = 0;
        for (; at + lanes<double> <= depth; at += lanes<double>) {
            Vector<double> value = load_as_doubles(from + at) * scale;
            if constexpr (is_centred) {
                plain_sums += value * value;
                value -= load(centre + at);
            }
            const Vector<double> square = value * value;
            centred_sums += square;
            store_doubles_as(line + at, square < least ? Vector<double>{} : value);
        }
        double centred_sum = sum_lanes<double>(centred_sums);
        double plain_sum = is_centred ? sum_lanes<double>(plain_sums) : 0;
        for (; at < depth; ++at) {
            const double scaled = from[at] * scale;
            const double value = is_centred ? scaled - centre[at] : scaled;
            plain_sum += scaled * scaled;
            centred_sum += value * value;
            line[at] = Real(value);
        }
        centred += centred_sum;
        plain += is_centred ? plain_sum : centred_sum;
    }

    // Does the work of copy_line for float32 rows that need no centring, with fewer conversions.
    // The scale is a power of two, so it can wait until the squares have been summed.
    LOWDIM_INLINE void copy_floats(const float* from, float* line, double& centred,
                                   double& plain) const {
        constexpr size_t ways = 4;  // independent partial sums
        constexpr size_t step = ways * lanes<double>;
        const float scale = float(scaling_.scale);
        const size_t depth = depth_;
        Vector<double> sums[ways] = {};
        size_t at = 0;
        for (; at + step <= depth; at += step) {
            for (size_t way = 0; way < ways; ++way) {
                const Vector<double> value = load_as_doubles(from + at + way * lanes<double>);
                sums[way] = multiply_add<double>(value, value, sums[way]);
            }
            for (size_t part = at; part < at + step; part += lanes<float>) {
                const Vector<float> value = load(from + part) * scale;
                const auto is_tiny = greater(value, -value) < float(least_single_value);
                store(line + part, is_tiny ? Vector<float>{} : value);
            }
        }
        double sum = sum_lanes<double>(sums[0] + sums[1] + (sums[2] + sums[3]));
        for (; at < depth; ++at) {
            sum += double(from[at]) * from[at];
            line[at] = from[at] * scale;
        }
        sum *= scaling_.scale * scaling_.scale;
        centred += sum;
        plain += sum;
    }

    // Fills `count` lines from consecutive rows. Lines past the last row keep whatever they held,
    // and their products are never stored.
    void copy_lines(const RowRuns<T>& rows, size_t first_row, size_t count, RowSquares squares) {
        for (size_t row = first_row; row < std::min(rows.rows, first_row + count); ++row) {
            prefetch(rows, row + rows_ahead);
            const T* from = rows[row] + column_;
            Real* line = &lines_[(row - first_row) * gram_block_columns];
            if constexpr (sizeof(T) == 4 && sizeof(Real) == 4) {
                if (!scaling_.centre && std::isnormal(float(scaling_.scale))) {
                    copy_floats(from, line, squares.centred[row], squares.plain[row]);
                    continue;
                }
            }
            if (scaling_.centre)
                copy_line<true>(from, line, squares.centred[row], squares.plain[row]);
            else
                copy_line<false>(from, line, squares.centred[row], squares.plain[row]);
        }
    }

    // Copies the second set's block into the panels, each of which holds its rows' values column
    // after column.
    void fill_panels(RowSquares squares) {
        for (size_t row = 0; row < second_.rows; row += lanes<Real>) {
            copy_lines(second_, row, lanes<Real>, squares);
            Real* to = &panels_[row / panel_rows * panel_size + row % panel_rows];
            for (size_t at = 0; at < depth_; at += lanes<Real>) {
                std::array<Vector<Real>, lanes<Real>> square;
#pragma GCC unroll 16
                for (size_t i = 0; i < lanes<Real>; ++i)
                    square[i] = load(&lines_[i * gram_block_columns + at]);
                transpose<Real>(square);
#pragma GCC unroll 16
                for (size_t i = 0; i < lanes<Real>; ++i)
                    store(to + (at + i) * panel_rows, square[i]);
            }
        }
    }

    // Writes zeros as the products of the lines with the first `count` panels, which are skipped.
    static void clear_panels(size_t first_row, size_t count, Matrix<double> products) {
        const size_t end = std::min(products.rows, first_row + rows_together);
        for (size_t row = first_row; row < end; ++row)
            std::fill_n(products[row], count * panel_rows, 0.0);
    }

    // Adds the products of the lines, which hold the rows from `first_row` on, with one panel.
    // The loop needs 15 of AVX2's 16 registers. If it is inlined, GCC keeps a constant of the
    // caller in one and a sum in memory, which halves the speed.
    __attribute__((noinline)) void multiply(size_t first_row, size_t panel,
                                            const Matrix<double>& products) const {
        const size_t rows = std::min(rows_together, products.rows - first_row);
        const size_t columns = std::min(panel_rows, products.columns - panel * panel_rows);
        double* corner = products[first_row] + panel * panel_rows;
        for (size_t r = 0; r < rows; ++r)
            for (size_t at = 0; at < columns; at += cache_line / sizeof(double))
                __builtin_prefetch(corner + r * products.columns + at, 1, 2);

        const Real* lines = lines_.data();
        const Real* values = &panels_[panel * panel_size];
        const size_t depth = depth_;
        Vector<Real> sums[rows_together][2] = {};
#pragma GCC unroll 2
        for (size_t k = 0; k < depth; ++k) {
            const Vector<Real> left = load(values + k * panel_rows);
            const Vector<Real> right = load(values + k * panel_rows + lanes<Real>);
#pragma GCC unroll 12
            for (size_t r = 0; r < rows_together; ++r) {
                const Vector<Real> value = broadcast(lines[r * gram_block_columns + k]);
                sums[r][0] = multiply_add<Real>(value, left, sums[r][0]);
                sums[r][1] = multiply_add<Real>(value, right, sums[r][1]);
            }
        }

        alignas(cache_line) Real block_sums[rows_together][panel_rows];
#pragma GCC unroll 12
        for (size_t r = 0; r < rows_together; ++r) {
            store(block_sums[r], sums[r][0]);
            store(block_sums[r] + lanes<Real>, sums[r][1]);
        }
        const bool overwrites = overwrites_;
        for (size_t r = 0; r < rows; ++r) {
            double* to = corner + r * products.columns;
            if (columns == panel_rows) {
                for (size_t at = 0; at < panel_rows; at += lanes<double>) {
                    const Vector<double> addend = load_as_doubles(block_sums[r] + at);
                    store(to + at, overwrites ? addend : load(to + at) + addend);
                }
            } else {
                for (size_t at = 0; at < columns; ++at)
                    to[at] = overwrites ? block_sums[r][at] : to[at] + block_sums[r][at];
            }
        }
    }

    RowRuns<T> first_;
    RowRuns<T> second_;
    ScaleAndCentre scaling_;
    size_t panel_count_;
    size_t column_ = 0;        // where the present block starts
    size_t depth_ = 0;         // how many columns it has
    bool overwrites_ = false;  // whether its products replace what is there
    Scratch<Real> lines_;      // a few rows' parts of the block, scaled and centred
    Scratch<Real> panels_;     // the second set's block, transposed
};

}  // namespace lowdim
