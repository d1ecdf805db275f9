// What proves that two pages are the same, at ten times the speed of a hash such as BLAKE2b.
//
// A tag is the page's Poly1305 under a secret key. Whatever two different pages a guest makes, they have one tag with a
// chance below 2⁻⁹⁰, as long as it sees neither the key nor any tag. Both stay among the agents.
#pragma once

#include <array>

#include "common/bytes.hpp"

namespace vmroam {

using TagKey = std::array<uint8_t, 32>;
using PageTag = std::array<uint64_t, 2>;

// The tag of a page of zeroes, under any key.
constexpr PageTag kTagOfZeroes{};

// Returns a page's tag. An empty page stands for zeroes. Safe on any thread.
PageTag tag_of_page(const TagKey& key, ByteView page);

}  // namespace vmroam
