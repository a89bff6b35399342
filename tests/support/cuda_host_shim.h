// Lets a host compiler build CUDA C that uses no shared memory and no synchronisation.

#include <math.h>

#include <cstddef>
#include <utility>

#define __device__
#define __global__

static struct {
    unsigned x;
} blockIdx, blockDim, threadIdx;

// Threads run last to first, so that a kernel which counts on their order gives a wrong answer.
template <typename... Parameters, std::size_t... Positions>
void run_grid(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** arguments,
              std::index_sequence<Positions...>) {
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--;) kernel(*static_cast<Parameters*>(arguments[Positions])...);
}

template <typename... Parameters>
void run_grid(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** arguments) {
    run_grid(kernel, blocks, threads, arguments, std::index_sequence_for<Parameters...>{});
}

// As in cuLaunchKernel, `arguments` points to each argument's bytes.
#define EXPORT_LAUNCHER(kernel)                                                            \
    extern "C" void launch_##kernel(unsigned blocks, unsigned threads, void** arguments) { \
        run_grid(kernel, blocks, threads, arguments);                                      \
    }
