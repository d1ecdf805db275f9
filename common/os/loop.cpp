#include "common/os/loop.hpp"

namespace vmroam {

Outcome attempt(const Task& work) {
  try {
    work();
    return std::nullopt;
  } catch (const Error& error) {
    return error;
  } catch (const std::exception& error) {
    return Error(Failure::failed, error.what());
  }
}

Outcome find_damage_in(const Task& work) {
  Outcome error = attempt(work);
  if (error && error->system_error() != kDamaged) throw Error(*error);
  return error;
}

}  // namespace vmroam
