// Chooses the back end for an address.
#pragma once

#include <memory>

#include "agent/object_stores/object_store.hpp"

namespace vmroam {

// Returns the store at `address`, without touching it yet. It throws a usage error if the address is malformed.
std::shared_ptr<ObjectStore> open_store(const StoreAddress& address);

}  // namespace vmroam
