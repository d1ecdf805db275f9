#include "agent/object_stores/open_store.hpp"

#include "agent/object_stores/folder_store.hpp"
#include "agent/object_stores/s3_store.hpp"

namespace vmroam {

std::shared_ptr<ObjectStore> open_store(const StoreAddress& address) {
  return address.is_folder() ? open_folder_store(address.location) : open_s3_store(address);
}

}  // namespace vmroam
