#include "agent/object_stores/object_names.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace vmroam {

bool is_object_name_part(std::string_view part) {
  constexpr size_t kLongestFileName = 255;
  return !part.empty() && part.size() <= kLongestFileName &&
         part.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-") == std::string_view::npos;
}

void require_object_name_part(std::string_view part) {
  if (!is_object_name_part(part)) fail("nothing in a vault can be called '{}'.", printable(part.substr(0, 80)));
}

ObjectPath split_object_name(std::string_view name) {
  const size_t slash = name.find('/');
  ObjectPath path{std::string(name.substr(0, slash)),
                  slash == std::string_view::npos ? "" : std::string(name.substr(slash + 1))};
  require_object_name_part(path.folder);
  require_object_name_part(path.file);
  return path;
}

}  // namespace vmroam
