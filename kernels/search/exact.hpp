// What a search asks of the rows that it holds.
#pragma once

#include "common/buffers.hpp"

namespace lowdim {

class Exact {
  public:
    virtual ~Exact() = default;
    // Lower is nearer.
    virtual double operator()(size_t query, size_t row) const = 0;
    virtual void prefetch(size_t row) const = 0;
};

// The rows that an index began with, and those added since.
template <class T>
struct TwoParts {
    Matrix<const T> first, added;

    const T* operator[](size_t row) const {
        return row < first.rows ? first[row] : added[row - first.rows];
    }

    void prefetch(size_t row) const {
        const char* bytes = reinterpret_cast<const char*>((*this)[row]);
        const size_t size = std::min<size_t>(first.columns * sizeof(T), 4096);
        for (size_t at = 0; at < size; at += cache_line) __builtin_prefetch(bytes + at, 0, 2);
        __builtin_prefetch(bytes + size - 1, 0, 2);
    }
};

}  // namespace lowdim
