// A Loop that other threads can call and wait for. The agent has EventLoop, and the simulation has its own.
#pragma once

#include "common/os/loop.hpp"

namespace vmroam {

// These three are for threads other than the loop's. They throw what their function throws, and throw if the loop
// stops.
class SharedLoop : public Loop {
 public:
  // Evaluates `condition` on the loop after each batch of events, until it holds. Returns false at the deadline.
  virtual bool wait_until(std::function<bool()> condition, Instant deadline) = 0;

  // Runs `function` on the loop, and returns its result.
  template <class Function>
  auto call(Function&& function) {
    if constexpr (std::is_void_v<decltype(function())>) {
      wait_until([&] { return function(), true; }, kNever);
    } else {
      std::optional<decltype(function())> result;
      wait_until([&] { return result.emplace(function()), true; }, kNever);
      return std::move(*result);
    }
  }

  // Calls `start` on the loop with a callback, and returns what that gets, or nothing at the deadline.
  template <class Result, class Start>
  std::optional<Result> await(Instant deadline, Start&& start) {
    const auto result = std::make_shared<std::optional<Result>>();
    call([&] { start([result](const Result& value) { result->emplace(value); }); });
    if (!wait_until([&] { return result->has_value(); }, deadline)) return std::nullopt;
    return *result;
  }
};

}  // namespace vmroam
