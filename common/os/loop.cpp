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

}  // namespace vmroam
