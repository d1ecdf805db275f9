// Included ahead of all else in a build for ThreadSanitizer, which does not see a lock taken with
// pthread_mutex_clocklock().
#pragma once

#include <cstddef>

#undef _GLIBCXX_USE_PTHREAD_MUTEX_CLOCKLOCK
