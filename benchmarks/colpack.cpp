// Times ColPack's coloring of a CSR pattern. Called from peers.py.
#include <ColPack/ColPackHeaders.h>

#include <chrono>
#include <vector>

extern "C" double coloring_seconds(int n, const int *indptr, const int *indices, int star) {
    // ColPack takes each row as its length followed by its columns.
    std::vector<std::vector<unsigned>> rows(n);
    std::vector<unsigned *> starts(n);
    for (int i = 0; i < n; i++) {
        rows[i].push_back(indptr[i + 1] - indptr[i]);
        rows[i].insert(rows[i].end(), indices + indptr[i], indices + indptr[i + 1]);
        starts[i] = rows[i].data();
    }
    ColPack::GraphColoringInterface graph(SRC_MEM_ADOLC, starts.data(), n);
    auto start = std::chrono::steady_clock::now();
    graph.Coloring("NATURAL", star ? "STAR" : "ACYCLIC");
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}
