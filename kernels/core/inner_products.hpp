// The inner product or the squared distance of two dense rows, in double precision.
#pragma once

#include "core/buffers.hpp"

namespace lowdim {

// Reads lanes<double> floats or doubles as a vector of doubles.
template <class T>
LOWDIM_INLINE Vector<double> load_as_doubles(const T* from) {
    if constexpr (sizeof(T) == 8) {
        return load(from);
    } else {
#if defined(__AVX512F__)
        return _mm512_cvtps_pd(read_unaligned<__m256>(from));
#elif defined(__AVX2__)
        return _mm256_cvtps_pd(read_unaligned<__m128>(from));
#elif defined(__aarch64__)
        return vcvt_f64_f32(read_unaligned<float32x2_t>(from));
#else
        return Vector<double>{from[0], from[1]};
#endif
    }
}

// Writes a vector of doubles as lanes<double> floats or doubles.
template <class T>
LOWDIM_INLINE void store_doubles_as(T* to, Vector<double> values) {
    typedef T Converted __attribute__((vector_size(lanes<double> * sizeof(T))));
    const Converted converted = __builtin_convertvector(values, Converted);
    std::memcpy(to, &converted, sizeof converted);
}

// Returns a pair of sums over `count` values. With `is_distance`, the first is the squared
// distance, sum((a - b)^2), and the second means nothing. Otherwise they are sum(a * b) and sum(a *
// a).
template <bool is_distance, class A, class B>
LOWDIM_INLINE std::pair<double, double> dense_sums(const A* a, const B* b, size_t count) {
    constexpr size_t ways = 4;  // independent partial sums
    constexpr size_t width = lanes<double>;
    Vector<double> first[ways] = {};
    Vector<double> second[ways] = {};
    size_t at = 0;
    for (; at + ways * width <= count; at += ways * width) {
        for (size_t i = 0; i < ways; ++i) {
            const Vector<double> x = load_as_doubles(a + at + i * width);
            const Vector<double> y = load_as_doubles(b + at + i * width);
            first[i] = is_distance ? multiply_add<double>(x - y, x - y, first[i])
                                   : multiply_add<double>(x, y, first[i]);
            if (!is_distance) second[i] = multiply_add<double>(x, x, second[i]);
        }
    }
    double first_sum = 0;
    double second_sum = 0;
    if (at > 0) {
        first_sum = sum_lanes<double>(first[0] + first[1] + (first[2] + first[3]));
        second_sum = sum_lanes<double>(second[0] + second[1] + (second[2] + second[3]));
    }
    for (; at < count; ++at) {
        const double x = a[at];
        const double y = b[at];
        first_sum += is_distance ? (x - y) * (x - y) : x * y;
        second_sum += x * x;
    }
    return {first_sum, second_sum};
}

}  // namespace lowdim
