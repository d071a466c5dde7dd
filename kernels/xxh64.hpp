// XXH64, from Yann Collet's specification: the hash of keys and of saved blocks.
#pragma once

#include "simd.hpp"

namespace lowdim {

LOWDIM_INLINE uint64_t rotate_left(uint64_t value, int bits) {
    return value << bits | value >> (64 - bits);
}

namespace xxh {
constexpr uint64_t prime1 = 0x9E3779B185EBCA87, prime2 = 0xC2B2AE3D27D4EB4F,
                   prime3 = 0x165667B19E3779F9, prime4 = 0x85EBCA77C2B2AE63,
                   prime5 = 0x27D4EB2F165667C5;

LOWDIM_INLINE uint64_t absorb(uint64_t state, uint64_t word) {
    return rotate_left(state + word * prime2, 31) * prime1;
}

LOWDIM_INLINE uint64_t add_word(uint64_t hash, uint64_t word) {
    return rotate_left(hash ^ absorb(0, word), 27) * prime1 + prime4;
}

LOWDIM_INLINE uint64_t avalanche(uint64_t hash) {
    hash = (hash ^ hash >> 33) * prime2;
    hash = (hash ^ hash >> 29) * prime3;
    return hash ^ hash >> 32;
}

}  // namespace xxh

// Of a word's eight bytes, in a form that vectorises.
LOWDIM_INLINE uint64_t xxh64_of_word(uint64_t word, uint64_t seed) {
    return xxh::avalanche(xxh::add_word(seed + xxh::prime5 + 8, word));
}

LOWDIM_INLINE uint64_t xxh64(const void* data, size_t size, uint64_t seed) {
    using namespace xxh;
    const uint8_t* at = static_cast<const uint8_t*>(data);
    const uint8_t* const end = at + size;

    uint64_t hash = seed + prime5;
    if (size >= 32) {
        uint64_t state[4] = {seed + prime1 + prime2, seed + prime2, seed, seed - prime1};
        for (; end - at >= 32; at += 32) {
            for (int i = 0; i < 4; ++i) {
                state[i] = absorb(state[i], read_unaligned<uint64_t>(at + 8 * i));
                asm("" : "+r"(state[i]));  // Vector multiplies are slower here than scalar ones.
            }
        }
        hash = rotate_left(state[0], 1) + rotate_left(state[1], 7) + rotate_left(state[2], 12) +
               rotate_left(state[3], 18);
        for (uint64_t word : state) hash = (hash ^ absorb(0, word)) * prime1 + prime4;
    }
    hash += size;
    for (; end - at >= 8; at += 8) hash = add_word(hash, read_unaligned<uint64_t>(at));
    if (end - at >= 4) {
        hash = rotate_left(hash ^ read_unaligned<uint32_t>(at) * prime1, 23) * prime2 + prime3;
        at += 4;
    }
    for (; at < end; ++at) hash = rotate_left(hash ^ *at * prime5, 11) * prime1;
    return avalanche(hash);
}

}  // namespace lowdim
