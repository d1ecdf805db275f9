// Makes the content map forget what no head or checkpoint uses. One thread at a time uses it, beside the store's.
//
// Only two kinds of data can have fallen out of use since the last sweep: what has come since, and what a map had that
// has gone or changed since. So it looks at no other, and asks every map about each before it lets go.
#pragma once

#include "agent/store/store.hpp"

namespace vmroam {

class Sweeper {
 public:
  // `tidiness` says what the last sweep saw.
  Sweeper(Store& store, Tidiness& tidiness) : store_(store), tidiness_(tidiness) {}

  void sweep();

 private:
  std::vector<ExtentMap> maps_in_use() const REQUIRES(store_.append_mutex_);
  std::vector<Piece> forget_unused(ContentMap StoreState::*part, std::vector<Piece> pieces,
                                   const std::vector<ExtentMap>& maps);

  Store& store_;
  Tidiness& tidiness_;
};

}  // namespace vmroam
