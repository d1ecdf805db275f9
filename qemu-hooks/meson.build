hook_main = files('main.cpp')
