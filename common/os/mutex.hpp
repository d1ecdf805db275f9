// Mutexes that Clang's thread-safety analysis (-Wthread-safety) can check, which libstdc++'s are not. They cost no more
// than the standard ones, and under GCC the macros expand to nothing.
//
// The analysis skips constructors and destructors, and takes each lambda for a function that holds no lock. One that
// runs under the lock of the function around it says so with REQUIRES or, if our own code calls it, with assert_held().
#pragma once

#include <mutex>
#include <shared_mutex>

#ifdef __clang__
#define THREAD_ANNOTATION(attribute) __attribute__((attribute))
#else
#define THREAD_ANNOTATION(attribute)
#endif

// On a field: it, or what it points to, may be used only while the mutex is held.
#define GUARDED_BY(mutex) THREAD_ANNOTATION(guarded_by(mutex))
#define PT_GUARDED_BY(mutex) THREAD_ANNOTATION(pt_guarded_by(mutex))
// On a mutex: whoever holds both takes this one first.
#define ACQUIRED_BEFORE(...) THREAD_ANNOTATION(acquired_before(__VA_ARGS__))
// On a function: its caller must hold the mutexes, must hold them at least for reading, or must not hold them.
#define REQUIRES(...) THREAD_ANNOTATION(requires_capability(__VA_ARGS__))
#define REQUIRES_SHARED(...) THREAD_ANNOTATION(requires_shared_capability(__VA_ARGS__))
#define EXCLUDES(...) THREAD_ANNOTATION(locks_excluded(__VA_ARGS__))
// On a function: its body is not checked, though its callers are. Give the reason in a comment.
#define NO_THREAD_SAFETY_ANALYSIS THREAD_ANNOTATION(no_thread_safety_analysis)

namespace vmroam {

// Wraps a standard mutex. Use it as Mutex or SharedMutex, and hold it with a Lock or a SharedLock.
template <class Native>
class THREAD_ANNOTATION(capability("mutex")) BasicMutex {
 public:
  // Takes the mutex if it is free, and returns whether it did. Then hand it to Lock(mutex, std::adopt_lock).
  bool try_lock() THREAD_ANNOTATION(try_acquire_capability(true)) { return native_.try_lock(); }
  // Tells the analysis that the mutex is held, and does nothing at run time.
  void assert_held() const THREAD_ANNOTATION(assert_capability(this)) {}

 private:
  template <class>
  friend class Lock;
  friend class SharedLock;

  Native native_;
};

using Mutex = BasicMutex<std::mutex>;
using SharedMutex = BasicMutex<std::shared_mutex>;

// Holds a Mutex or a SharedMutex exclusively until the end of its scope. A std::condition_variable can wait on it.
template <class Native>
class THREAD_ANNOTATION(scoped_lockable) Lock : public std::unique_lock<Native> {
 public:
  explicit Lock(BasicMutex<Native>& mutex) THREAD_ANNOTATION(acquire_capability(mutex))
      : std::unique_lock<Native>(mutex.native_) {}
  // Takes over a mutex that try_lock() has taken.
  Lock(BasicMutex<Native>& mutex, std::adopt_lock_t adopt) REQUIRES(mutex)
      : std::unique_lock<Native>(mutex.native_, adopt) {}
  ~Lock() THREAD_ANNOTATION(release_capability()) {}

  // These release the mutex before the end of the scope, and take it again.
  void unlock() THREAD_ANNOTATION(release_capability()) { std::unique_lock<Native>::unlock(); }
  void lock() THREAD_ANNOTATION(acquire_capability()) { std::unique_lock<Native>::lock(); }
};

// Holds a SharedMutex for reading until the end of its scope.
class THREAD_ANNOTATION(scoped_lockable) SharedLock {
 public:
  explicit SharedLock(SharedMutex& mutex) THREAD_ANNOTATION(acquire_shared_capability(mutex)) : lock_(mutex.native_) {}
  ~SharedLock() THREAD_ANNOTATION(release_capability()) {}

  // Releases the mutex before the end of the scope.
  void unlock() THREAD_ANNOTATION(release_capability()) { lock_.unlock(); }

 private:
  std::shared_lock<std::shared_mutex> lock_;
};

}  // namespace vmroam
