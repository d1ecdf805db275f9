// Keeps objects in a bucket of any S3-compatible server. It needs only to put, get, list and delete.
#pragma once

#include <memory>

#include "agent/object_stores/object_store.hpp"

namespace vmroam {

// Returns the store in a bucket, without touching it yet. It throws a usage error if the address is malformed.
std::shared_ptr<ObjectStore> open_s3_store(const StoreAddress& address);

}  // namespace vmroam
