// The rule for the names of objects, which keeps them safe as paths and in URLs. Any thread may use it.
#pragma once

#include <string>
#include <string_view>

namespace vmroam {

struct ObjectPath {
  std::string folder;
  std::string file;
};

// Returns whether a folder, or an object within one, may have this name. Lists leave out whatever else they find.
bool is_object_name_part(std::string_view part);
// Throws unless is_object_name_part().
void require_object_name_part(std::string_view part);
// Splits "FOLDER/FILE". It throws if `name` is anything else.
ObjectPath split_object_name(std::string_view name);

}  // namespace vmroam
