// The widest vector of the instruction set being compiled, and the few operations on it that GCC
// and Clang's vector types do not spell portably.
//
// Each kernel is written once, for Vector<T> of lanes<T> values, and is compiled once for each
// instruction set. Arithmetic, comparisons and `mask ? a : b` work on vectors lane by lane. A cast
// between two vector types keeps the bits.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <tuple>
#include <type_traits>
#include <utility>

#if defined(__x86_64__)
// GCC 12 reports the deliberately undefined operands inside its own intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the kernels read words little-endian");

#define LOWDIM_INLINE inline __attribute__((always_inline))

namespace lowdim {

#if defined(__AVX512F__)
constexpr size_t vector_bytes = 64;
#elif defined(__AVX2__)
constexpr size_t vector_bytes = 32;
#else
constexpr size_t vector_bytes = 16;
#endif
constexpr size_t cache_line = 64;

template <class T>
struct VectorOf {
    typedef T type __attribute__((vector_size(vector_bytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
constexpr size_t lanes = vector_bytes / sizeof(T);

// The unsigned integer of 1, 2, 4 or 8 bytes.
template <size_t bytes>
using Unsigned =
    std::tuple_element_t<__builtin_ctz(bytes), std::tuple<uint8_t, uint16_t, uint32_t, uint64_t>>;
// The unsigned integer that is as large as T.
template <class T>
using BitsOf = Unsigned<sizeof(T)>;

// Returns the value of type To that has the same bits, as C++20's std::bit_cast does.
template <class To, class From>
LOWDIM_INLINE To bit_cast(const From& from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// Reads a T from an address that need not be aligned for it.
template <class T>
LOWDIM_INLINE T read_unaligned(const void* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

// Reads a vector from an address that need not be aligned.
template <class T>
LOWDIM_INLINE Vector<T> load(const T* from) {
    return read_unaligned<Vector<T>>(from);
}

// Reads a vector, but no more than `count` values. The other lanes are zero.
LOWDIM_INLINE Vector<uint64_t> load_at_most(const uint64_t* from, size_t count) {
#if defined(__AVX512F__)
    return (Vector<uint64_t>)_mm512_maskz_loadu_epi64(count < 8 ? (1 << count) - 1 : 255, from);
#elif defined(__AVX2__)
    if (count >= 4) return load(from);
    const Vector<int64_t> is_read = Vector<int64_t>{0, 1, 2, 3} < int64_t(count);
    return (Vector<uint64_t>)_mm256_maskload_epi64(reinterpret_cast<const long long*>(from),
                                                   (__m256i)is_read);
#else
    if (count >= lanes<uint64_t>) return load(from);
    Vector<uint64_t> values = {};
    for (size_t i = 0; i < count; ++i) values[i] = from[i];
    return values;
#endif
}

// Writes a vector to an address that need not be aligned.
template <class T>
LOWDIM_INLINE void store(T* to, Vector<T> value) {
    std::memcpy(to, &value, sizeof value);
}

// Returns a vector with the value in every lane. Subtracting zero keeps even the sign of -0.0.
template <class T>
LOWDIM_INLINE Vector<T> broadcast(T value) {
    return value - Vector<T>{};
}

// Returns the same vector, but makes the compiler compute it at this point. GCC would otherwise do
// all the products or lookups of an unrolled loop first, and run out of registers.
template <class V>
LOWDIM_INLINE V computed_here(V vector) {
#if defined(__x86_64__)
    asm volatile("" : "+v"(vector));
#elif defined(__aarch64__)
    asm volatile("" : "+w"(vector));
#endif
    return vector;
}

// Does the work of `shuffle`, with the lanes' numbers as a parameter pack.
template <class Pattern, class T, size_t... lane>
LOWDIM_INLINE Vector<T> shuffle_lanes(Vector<T> a, Vector<T> b, std::index_sequence<lane...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Pattern::source(lane)...);
#else
    return __builtin_shuffle(a, b, Vector<BitsOf<T>>{Pattern::source(lane)...});
#endif
}

// Returns the vector whose lane i is lane Pattern::source(i) of `a` followed by `b`.
template <class Pattern, class T>
LOWDIM_INLINE Vector<T> shuffle(Vector<T> a, Vector<T> b) {
    return shuffle_lanes<Pattern, T>(a, b, std::make_index_sequence<lanes<T>>{});
}

// Returns the vector whose lane i is lane index[i] of the table.
LOWDIM_INLINE Vector<float> pick(Vector<float> table, Vector<uint32_t> index) {
#if defined(__AVX512F__)
    return _mm512_permutexvar_ps((__m512i)index, table);
#elif defined(__AVX2__)
    return _mm256_permutevar8x32_ps(table, (__m256i)index);
#elif defined(__aarch64__)
    // NEON looks up bytes, so lane number n becomes the bytes 4n to 4n + 3.
    const Vector<uint32_t> bytes = (index & 3) * 0x04040404 + 0x03020100;
    return (Vector<float>)vqtbl1q_u8((uint8x16_t)table, (uint8x16_t)bytes);
#elif defined(__clang__)
    Vector<float> picked;
    for (size_t i = 0; i < lanes<float>; ++i) picked[i] = table[index[i] % lanes<float>];
    return picked;
#else
    return __builtin_shuffle(table, index);
#endif
}

// A shuffle that swaps each lane with the one `stride` away, for a power of two.
template <size_t stride>
struct Partner {
    static constexpr unsigned source(size_t lane) { return lane ^ stride; }
};

// Returns the sum of a vector's lanes.
template <class T, size_t stride = lanes<T> / 2>
LOWDIM_INLINE T sum_lanes(Vector<T> v) {
    if constexpr (stride == 0)
        return v[0];
    else
        return sum_lanes<T, stride / 2>(v + shuffle<Partner<stride>, T>(v, v));
}

// Returns the least of a vector's lanes.
template <class T, size_t stride = lanes<T> / 2>
LOWDIM_INLINE T least_lane(Vector<T> v) {
    if constexpr (stride == 0) {
        return v[0];
    } else {
        const Vector<T> other = shuffle<Partner<stride>, T>(v, v);
        return least_lane<T, stride / 2>(other < v ? other : v);
    }
}

// Returns a mask whose bit i is the top bit of byte i.
LOWDIM_INLINE uint64_t top_bits(Vector<uint8_t> bytes) {
#if defined(__AVX512F__)
    return _mm512_movepi8_mask((__m512i)bytes);
#elif defined(__AVX2__)
    return uint32_t(_mm256_movemask_epi8((__m256i)bytes));
#elif defined(__x86_64__)
    return uint32_t(_mm_movemask_epi8((__m128i)bytes));
#else
    // The multiplication gathers the low bits of a word's eight bytes in its top byte.
    const Vector<uint64_t> halves = (Vector<uint64_t>)(bytes >> 7) * 0x0102040810204080 >> 56;
    return halves[0] | halves[1] << 8;
#endif
}

// Returns a mask whose bit i is the top bit of word i.
LOWDIM_INLINE uint64_t top_bits(Vector<uint64_t> words) {
#if defined(__AVX512F__)
    return _mm512_movepi64_mask((__m512i)words);
#elif defined(__AVX2__)
    return uint32_t(_mm256_movemask_pd((__m256d)words));
#else
    return words[0] >> 63 | words[1] >> 63 << 1;
#endif
}

// Returns a mask with a bit set for each lane that is not above its limit, as NaN never is.
LOWDIM_INLINE uint32_t lanes_not_above(Vector<float> values, Vector<float> limits) {
#if defined(__AVX512F__)
    return _mm512_cmp_ps_mask(values, limits, _CMP_NGT_UQ);
#elif defined(__AVX2__)
    return _mm256_movemask_ps(_mm256_cmp_ps(values, limits, _CMP_NGT_UQ));
#elif defined(__aarch64__)
    return vaddvq_u32(vbicq_u32(uint32x4_t{1, 2, 4, 8}, vcgtq_f32(values, limits)));
#else
    uint32_t mask = 0;
    for (size_t i = 0; i < lanes<float>; ++i) mask |= uint32_t(!(values[i] > limits[i])) << i;
    return mask;
#endif
}

// Calls visit(position) for each bit that is set, from the lowest up.
template <class Visit>
LOWDIM_INLINE void for_each_bit(uint64_t bits, Visit visit) {
    for (; bits; bits &= bits - 1) visit(size_t(__builtin_ctzll(bits)));
}

// Returns the lesser in each lane, or b's if either is NaN. On AVX2, GCC would blend on the
// comparison, which is slower than the intrinsic.
LOWDIM_INLINE Vector<float> lesser(Vector<float> a, Vector<float> b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return _mm256_min_ps(a, b);
#else
    return a < b ? a : b;
#endif
}

// Returns the greater in each lane, or b's if either is NaN.
LOWDIM_INLINE Vector<float> greater(Vector<float> a, Vector<float> b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return _mm256_max_ps(a, b);
#else
    return a > b ? a : b;
#endif
}

// Returns the greater in each lane of doubles, or b's if either is NaN.
LOWDIM_INLINE Vector<double> greater(Vector<double> a, Vector<double> b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    return _mm256_max_pd(a, b);
#else
    return a > b ? a : b;
#endif
}

LOWDIM_INLINE Vector<float> square_roots(Vector<float> squares) {
#if defined(__AVX512F__)
    return _mm512_sqrt_ps(squares);
#elif defined(__AVX2__)
    return _mm256_sqrt_ps(squares);
#elif defined(__aarch64__)
    return vsqrtq_f32(squares);
#else
    for (size_t i = 0; i < lanes<float>; ++i) squares[i] = __builtin_sqrtf(squares[i]);
    return squares;
#endif
}

// Returns a vector in which the low half of lane i is the table's 32-bit word number places[i]. The
// high halves are unspecified.
LOWDIM_INLINE Vector<uint64_t> half_words_at(Vector<uint64_t> table, Vector<uint64_t> places) {
#if defined(__AVX512F__)
    return (Vector<uint64_t>)_mm512_permutexvar_epi32((__m512i)places, (__m512i)table);
#elif defined(__AVX2__)
    return (Vector<uint64_t>)_mm256_permutevar8x32_epi32((__m256i)table, (__m256i)places);
#else
    const Vector<uint32_t> words = (Vector<uint32_t>)table;
    return Vector<uint64_t>{words[places[0] % 4], words[places[1] % 4]};
#endif
}

// Returns a * b + c, fused where the CPU can. The result is the same on every CPU only if a * b is
// exact.
template <class T>
LOWDIM_INLINE Vector<T> multiply_add(Vector<T> a, Vector<T> b, Vector<T> c) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
        return _mm512_fmadd_ps(a, b, c);
    else
        return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
        return _mm256_fmadd_ps(a, b, c);
    else
        return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
    if constexpr (sizeof(T) == 4)
        return vfmaq_f32(c, a, b);
    else
        return vfmaq_f64(c, a, b);
#else
    return a * b + c;
#endif
}

// Returns the 64-bit product of the low 32 bits of each lane with a 32-bit factor.
LOWDIM_INLINE Vector<uint64_t> multiply_low_halves(Vector<uint64_t> a, uint32_t factor) {
    const Vector<uint64_t> b = broadcast<uint64_t>(factor);
#if defined(__AVX512F__)
    return (Vector<uint64_t>)_mm512_mul_epu32((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
    return (Vector<uint64_t>)_mm256_mul_epu32((__m256i)a, (__m256i)b);
#elif defined(__x86_64__)
    return (Vector<uint64_t>)_mm_mul_epu32((__m128i)a, (__m128i)b);
#elif defined(__aarch64__)
    return (Vector<uint64_t>)vmull_u32(vmovn_u64((uint64x2_t)a), vmovn_u64((uint64x2_t)b));
#else
    return (a & 0xffffffff) * b;
#endif
}

}  // namespace lowdim
