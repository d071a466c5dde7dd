// Inner products of rows that are rounded to bytes: several times faster than in floats, and with a
// bound on their error. They rule out most pairs before any is measured exactly.
//
// This is scalar quantization. A row x is replaced by x' = step * (a vector of small integers), and
// its error e_x = |x - x'| is recorded. By the Cauchy-Schwarz inequality,
//
//   |x.y - x'.y'| <= |y| e_x + e_y (|x| + e_x).
//
// One side of the product is a table, which is rounded once and laid out for vector instructions.
// The other side's rows are rounded as they pass.
#pragma once

#include "reduction/checking/distances.hpp"

namespace lowdim {

// Each chunk of a row is rounded to a vector of integers whose length is at most 181, the root of
// the largest int16. So the product of two chunks fits in 16 bits, however its partial sums wrap.
constexpr size_t chunk_values = 128;
constexpr int longest_chunk_square = 32767;
// No integer is larger than this. One side is raised by it to be unsigned, and x86 adds two
// products with saturation, which 2 * (2 * 90) * 90 = 32400 stays below.
constexpr int largest_byte = 90;
// The table's rows are interleaved in panels of this many.
constexpr size_t table_panel_rows = 64;
constexpr size_t half_panel_rows = table_panel_rows / 2;
// So many of the other side's rows use a panel while it is in the cache.
constexpr size_t byte_tile_rows = 24;
// Rows are padded with zeros to a multiple of this, which is two of the widest vectors of floats.
constexpr size_t row_padding = 32;
// This share of a length or of a square covers the rounding of the float arithmetic itself.
constexpr float float_rounding = 1e-4f;

// What is known of a row that has been rounded to bytes.
struct RoundedRow {
    float step;    // The row is about step * bytes.
    float square;  // the row's squared length
    float length;  // the row's length
    float error;   // a bound on the distance between the row and step * bytes
};

// The rows of a table's `terms`, each of which holds one field of Rounded.
enum RoundedTerm { step_term, square_term, length_term, error_term, rounded_terms };

// Rounds `padded` values, a multiple of row_padding, to bytes. A tiny row becomes zeros with an
// error that covers it. A huge one gets NaN for its bounds, which rules out no pair.
inline RoundedRow round_to_bytes(const float* values, size_t padded, int8_t* __restrict bytes) {
    constexpr float least_square = 1e-30f;
    constexpr float greatest_square = 1e30f;
    constexpr float tiny_length = 2e-15f;  // above the root of least_square
    float square = 0;
    float largest_chunk_square = 0;
    for (size_t first = 0; first < padded; first += chunk_values) {
        Vector<float> sums[2] = {};
        for (size_t at = first; at < std::min(padded, first + chunk_values); at += 2 * lanes<float>)
            for (size_t i = 0; i < 2; ++i) {
                const Vector<float> x = load(values + at + i * lanes<float>);
                sums[i] += x * x;
            }
        const float sum = sum_lanes<float>(sums[0] + sums[1]);
        square += sum;
        largest_chunk_square = std::max(largest_chunk_square, sum);
    }
    if (!(square > least_square && square < greatest_square)) {
        std::fill_n(bytes, padded, 0);
        if (square <= least_square) return {0, 0, tiny_length, tiny_length};
        return {0, NAN, NAN, NAN};
    }
    // Rounding lengthens a chunk by at most half the root of its size.
    const float longest_allowed =
        std::sqrt(float(longest_chunk_square)) - 0.51f * std::sqrt(chunk_values);
    const float step = std::max(std::sqrt(largest_chunk_square) / longest_allowed,
                                largest_magnitude(values, padded) / largest_byte);
    const float gain = 1 / step;
    // Adding this to a small float rounds it to an integer, and leaves that in the lowest bits.
    const float rounder = 0x1.8p23f;
    for (size_t i = 0; i < padded; ++i)
        bytes[i] = int8_t(bit_cast<int32_t>(values[i] * gain + rounder));
    Vector<float> errors[2] = {};
    for (size_t at = 0; at < padded; at += 2 * lanes<float>)
        for (size_t i = 0; i < 2; ++i) {
            const Vector<float> x = load(values + at + i * lanes<float>) * gain;
            const Vector<float> gap = x - ((x + rounder) - rounder);
            errors[i] += gap * gap;
        }
    const float error = step * std::sqrt(sum_lanes<float>(errors[0] + errors[1]));
    const float length = std::sqrt(square);
    return {step, square, length, 1.001f * error + float_rounding * length};
}

// Rounds one row at a time: it works out row * scale - origin, and rounds that to bytes.
class RowRounder {
  public:
    RowRounder(size_t width, double scale, const double* origin)
        : width_(width), scale_(scale), origin_(origin), values_(padded()), bytes_(padded()) {}

    size_t padded() const { return divide_up(width_, row_padding) * row_padding; }
    // Returns the bytes of the row that was rounded last.
    const int8_t* bytes() const { return bytes_.data(); }

    template <class T>
    RoundedRow operator()(const T* row) {
        float* __restrict values = values_.data();
        const double scale = scale_;
        const double* origin = origin_;
        const size_t width = width_;
        size_t at = 0;
#pragma GCC unroll 4
        for (; at + lanes<double> <= width; at += lanes<double>)
            store_doubles_as(values + at, load_as_doubles(row + at) * scale - load(origin + at));
        for (; at < width; ++at) values[at] = float(row[at] * scale - origin[at]);
        return round_to_bytes(values, padded(), bytes_.data());
    }

  private:
    size_t width_;
    double scale_;
    const double* origin_;
    Scratch<float> values_;
    Scratch<int8_t> bytes_;
};

// A table of rounded rows.
//
// A panel holds 64 rows, in lines of one 16-bit word for each row. Word p of a line belongs to row
// p % 2 * 32 + p / 2. Each chunk has a line of starting sums, and then a line for each two values,
// whose two bytes share a word. A starting sum is -largest_byte times the sum of the chunk's bytes,
// which cancels the raising of the other side's bytes.
template <class Word, class Float>
struct ByteTableOf {
    size_t rows;   // the number of rows
    size_t width;  // the values in each row
    double scale;  // Rows on both sides are read as row * scale - origin.
    const double* origin;
    Matrix<Word> panels;  // a row for each panel
    Matrix<Float> terms;  // a row for each RoundedTerm, and a column for each table row

    // Returns the number of rows, rounded up to whole panels.
    size_t padded_rows() const { return terms.columns; }
    // Returns the number of lines in a panel.
    static size_t lines(size_t width) {
        return divide_up(width, 2) + divide_up(width, chunk_values);
    }

    // Returns bounds on the errors of a row's products with a vector of table rows, from row `at`
    // on.
    LOWDIM_INLINE Vector<float> product_errors(const RoundedRow& row, size_t at) const {
        return load(terms[length_term] + at) * row.error +
               load(terms[error_term] + at) * (row.length + row.error);
    }

    // Returns bounds on the errors of `distances`, which include the rounding of the squares.
    LOWDIM_INLINE Vector<float> distance_errors(const RoundedRow& row, size_t at) const {
        return 2 * product_errors(row, at) +
               (load(terms[square_term] + at) + row.square) * float_rounding;
    }

    // Returns a row's estimated squared distances to a vector of table rows, from row `at` on.
    LOWDIM_INLINE Vector<float> distances(const RoundedRow& row, size_t at,
                                          const float* products) const {
        return load(terms[square_term] + at) + row.square - 2 * load(products + at);
    }
};
using ByteTable = ByteTableOf<const uint16_t, const float>;

// Rounds table.rows consecutive rows, and writes them to the table's panels and terms.
template <class T>
void fill_byte_table(const T* rows, const ByteTableOf<uint16_t, float>& table) {
    RowRounder round(table.width, table.scale, table.origin);
    for (size_t row = 0; row < table.rows; ++row) {
        const RoundedRow rounded = round(rows + row * table.width);
        table.terms[step_term][row] = rounded.step;
        table.terms[square_term][row] = rounded.square;
        table.terms[length_term][row] = rounded.length;
        table.terms[error_term][row] = rounded.error;
        uint16_t* word = table.panels[row / table_panel_rows] + row % half_panel_rows * 2 +
                         row / half_panel_rows % 2;
        for (size_t first = 0; first < table.width; first += chunk_values) {
            uint16_t* start = word;
            int sum = 0;
            for (size_t i = first; i < std::min(table.width, first + chunk_values); i += 2) {
                word += table_panel_rows;
                *word = read_unaligned<uint16_t>(round.bytes() + i);
                sum += round.bytes()[i] + round.bytes()[i + 1];
            }
            *start = uint16_t(-largest_byte * sum);  // The other side is raised to be unsigned.
            word += table_panel_rows;
        }
    }
}

// Returns, in each word, the sum of the products of two unsigned bytes with two signed ones.
LOWDIM_INLINE Vector<uint16_t> multiply_pairs(Vector<uint16_t> unsigned_bytes,
                                              Vector<uint16_t> signed_bytes) {
#if defined(__AVX512F__)
    return (Vector<uint16_t>)_mm512_maddubs_epi16((__m512i)unsigned_bytes, (__m512i)signed_bytes);
#elif defined(__AVX2__)
    return (Vector<uint16_t>)_mm256_maddubs_epi16((__m256i)unsigned_bytes, (__m256i)signed_bytes);
#else
    return (unsigned_bytes & 255) * (Vector<uint16_t>)((Vector<int16_t>)(signed_bytes << 8) >> 8) +
           (unsigned_bytes >> 8) * (Vector<uint16_t>)((Vector<int16_t>)signed_bytes >> 8);
#endif
}

#if defined(__aarch64__)

// Returns a pair of a row's bytes in the form that multiply_bytes loads. NEON multiplies signed
// bytes as they are, so it passes over the table's starting sums.
LOWDIM_INLINE uint32_t prepared_pair(const int8_t* bytes, size_t pair) {
#if defined(__ARM_FEATURE_DOTPROD)
    return read_unaligned<uint32_t>(bytes + 4 * (pair / 2));  // with the pair that goes with it
#else
    return read_unaligned<uint16_t>(bytes + 2 * pair) * 0x10001u;
#endif
}

// Adds the products of `count` prepared pairs of each row with 16 of the table's rows, in order.
template <size_t rows>
LOWDIM_INLINE void multiply_chunk(const uint32_t* pairs, size_t stride, size_t count,
                                  const uint16_t* words, int32x4_t (&sums)[rows][4]) {
#if defined(__ARM_FEATURE_DOTPROD)
    for (size_t k = 0; k < count; k += 2) {
        // A row's bytes past its end are zero, so any line can stand for the missing one.
        const uint16_t* next = k + 1 < count ? words + table_panel_rows : words;
        int8x16_t quads[4];
        for (size_t half = 0; half < 2; ++half) {
            const uint16x8_t a = vld1q_u16(words + 8 * half);
            const uint16x8_t b = vld1q_u16(next + 8 * half);
            quads[2 * half] = (int8x16_t)vzip1q_u16(a, b);
            quads[2 * half + 1] = (int8x16_t)vzip2q_u16(a, b);
        }
#pragma GCC unroll 8
        for (size_t r = 0; r < rows; ++r) {
            const auto quad = (int8x16_t)vld1q_dup_u32(pairs + r * stride + k);
#pragma GCC unroll 4
            for (size_t i = 0; i < 4; ++i)
                sums[r][i] = computed_here(vdotq_s32(sums[r][i], quads[i], quad));
        }
        words += 2 * table_panel_rows;
    }
#else
    int16x8_t short_sums[rows][4] = {};  // for each table row, its even products and its odd ones
    for (size_t k = 0; k < count; ++k) {
        const int8x16_t lines[] = {(int8x16_t)vld1q_u16(words), (int8x16_t)vld1q_u16(words + 8)};
#pragma GCC unroll 8
        for (size_t r = 0; r < rows; ++r) {
            const auto pair = (int8x16_t)vld1q_dup_u32(pairs + r * stride + k);
#pragma GCC unroll 2
            for (size_t half = 0; half < 2; ++half) {
                int16x8_t& low = short_sums[r][2 * half];
                int16x8_t& high = short_sums[r][2 * half + 1];
                low = computed_here(vmlal_s8(low, vget_low_s8(lines[half]), vget_low_s8(pair)));
                high = computed_here(vmlal_high_s8(high, lines[half], pair));
            }
        }
        words += table_panel_rows;
    }
#pragma GCC unroll 32
    for (size_t i = 0; i < 4 * rows; ++i)
        sums[i / 4][i % 4] = vpadalq_s16(sums[i / 4][i % 4], short_sums[i / 4][i % 4]);
#endif
}

// This is NEON's form of multiply_bytes, which is described below.
template <size_t rows>
LOWDIM_INLINE void multiply_bytes(const uint32_t* pairs, size_t pair_count, const uint16_t* words,
                                  Vector<int32_t> (&totals)[rows][4]) {
    int32x4_t sums[rows][4] = {};
    for (size_t first = 0; first < pair_count; first += chunk_values / 2) {
        const size_t count = std::min(pair_count - first, chunk_values / 2);
        multiply_chunk<rows>(pairs + first, pair_count, count, words + table_panel_rows, sums);
        words += (1 + count) * table_panel_rows;
    }
#pragma GCC unroll 16
    for (size_t i = 0; i < 2 * rows; ++i) {
        const int32x4_t* quarters = sums[i / 2] + 2 * (i % 2);
        totals[i / 2][i % 2] += vuzp1q_s32(quarters[0], quarters[1]);
        totals[i / 2][2 + i % 2] += vuzp2q_s32(quarters[0], quarters[1]);
    }
}

#else

// Returns a pair of a row's bytes in the form that multiply_bytes loads: raised by largest_byte to
// be unsigned, and twice over, so that one 32-bit broadcast fills a vector with them.
LOWDIM_INLINE uint32_t prepared_pair(const int8_t* bytes, size_t pair) {
    // Flipping each byte's top bit adds 128 to it, and the subtraction leaves largest_byte added.
    const uint32_t raised =
        (read_unaligned<uint16_t>(bytes + 2 * pair) ^ 0x8080) - (128 - largest_byte) * 0x101;
    return raised | raised << 16;
}

// Adds to `totals` the integer products of `rows` rows, each of `pair_count` prepared pairs, with
// the table rows whose words fill two vectors from `words` on. A row's totals 0 and 1 are those of
// the even words, and 2 and 3 those of the odd words.
template <size_t rows>
LOWDIM_INLINE void multiply_bytes(const uint32_t* pairs, size_t pair_count, const uint16_t* words,
                                  Vector<int32_t> (&totals)[rows][4]) {
    constexpr size_t width = lanes<uint16_t>;
    for (size_t first = 0; first < pair_count; first += chunk_values / 2) {
        Vector<uint16_t> sums[rows][2];
#pragma GCC unroll 8
        for (size_t r = 0; r < rows; ++r) {
            sums[r][0] = load(words);
            sums[r][1] = load(words + width);
        }
        words += table_panel_rows;
        const size_t end = std::min(pair_count, first + chunk_values / 2);
#pragma GCC unroll 2
        for (size_t k = first; k < end; ++k) {
            const Vector<uint16_t> left = load(words);
            const Vector<uint16_t> right = load(words + width);
#pragma GCC unroll 8
            for (size_t r = 0; r < rows; ++r) {
                const auto pair = (Vector<uint16_t>)broadcast(pairs[r * pair_count + k]);
                sums[r][0] = computed_here(sums[r][0] + multiply_pairs(pair, left));
                sums[r][1] = computed_here(sums[r][1] + multiply_pairs(pair, right));
            }
            words += table_panel_rows;
        }
#pragma GCC unroll 16
        for (size_t i = 0; i < 2 * rows; ++i) {
            const auto both = (Vector<uint32_t>)sums[i / 2][i % 2];
            totals[i / 2][i % 2] += (Vector<int32_t>)(both << 16) >> 16;
            totals[i / 2][2 + i % 2] += (Vector<int32_t>)both >> 16;
        }
    }
}

#endif

// Calls visit(row, rounded, products) for each of `count` rows, with its estimated products with
// all the table's rows. row_at(row) gives a row's values.
template <class RowAt, class Visit>
void scan_byte_products(size_t count, RowAt row_at, const ByteTable& table, Visit visit) {
    constexpr size_t together = 6;  // rows whose sums fit in the registers
    constexpr size_t tile = byte_tile_rows;
    const size_t pair_count = divide_up(table.width, 2);
    const size_t columns = table.padded_rows();
    const size_t tile_rows = std::min(tile, count);
    RowRounder round(table.width, table.scale, table.origin);
    Scratch<uint32_t> pairs(tile_rows * pair_count);
    Scratch<float> products(tile_rows * columns);
    RoundedRow rounded[tile];

    // Multiplies `rows` rows, from `row` on, with one panel. `rows` is a compile-time constant.
    const auto multiply = [&](auto rows, size_t row, size_t panel) {
        for (size_t place = 0; place < table_panel_rows; place += 2 * lanes<uint16_t>) {
            Vector<int32_t> totals[rows][4];
#pragma GCC unroll 24
            for (size_t i = 0; i < 4 * decltype(rows)::value; ++i)
                totals[i / 4][i % 4] = computed_here(Vector<int32_t>{});
            multiply_bytes<rows>(&pairs[row * pair_count], pair_count, table.panels[panel] + place,
                                 totals);
            for (size_t r = 0; r < rows; ++r)
                for (size_t part = 0; part < 4; ++part) {
                    const size_t within = part % 2 * lanes<float>;
                    const size_t at =
                        panel * table_panel_rows + part / 2 * half_panel_rows + place / 2 + within;
                    const Vector<float> sums =
                        __builtin_convertvector(totals[r][part], Vector<float>);
                    store(&products[(row + r) * columns + at],
                          sums * rounded[row + r].step * load(table.terms[step_term] + at));
                }
        }
    };
    for (size_t first = 0; first < count; first += tile) {
        const size_t rows = std::min(tile, count - first);
        for (size_t row = 0; row < rows; ++row) {
            rounded[row] = round(row_at(first + row));
            uint32_t* __restrict to = &pairs[row * pair_count];
            const int8_t* bytes = round.bytes();
            for (size_t k = 0; k < pair_count; ++k) to[k] = prepared_pair(bytes, k);
        }
        for (size_t panel = 0; panel < table.panels.rows; ++panel) {
            size_t row = 0;
            for (; row + together <= rows; row += together)
                multiply(std::integral_constant<size_t, together>{}, row, panel);
            for (; row < rows; ++row) multiply(std::integral_constant<size_t, 1>{}, row, panel);
        }
        for (size_t row = 0; row < rows; ++row)
            visit(first + row, rounded[row], &products[row * columns]);
    }
}

// Calls visit(row, table row) for each pair whose squared distance, once scaled, plus
// row_terms[row] may be within limits[table row]. Null `row_terms` stand for zeros. The limits are
// padded as the table is, and `visit` may lower them.
template <class RowAt, class Visit>
void for_near_pairs(size_t count, RowAt row_at, const ByteTable& table, const float* row_terms,
                    const float* limits, Visit visit) {
    constexpr float term_rounding = 1e-6f;  // covers the rounding of adding a row's term
    const auto screen = [&](size_t row, RoundedRow rounded, const float* products) {
        const float added =
            row_terms ? row_terms[row] - term_rounding * std::abs(row_terms[row]) : 0;
        for (size_t at = 0; at < table.rows; at += lanes<float>) {
            const Vector<float> lower =
                table.distances(rounded, at, products) - table.distance_errors(rounded, at) + added;
            for_each_bit(lanes_not_above(lower, load(limits + at)), [&](size_t lane) {
                if (at + lane < table.rows) visit(row, at + lane);
            });
        }
    };
    scan_byte_products(count, row_at, table, screen);
}

}  // namespace lowdim
