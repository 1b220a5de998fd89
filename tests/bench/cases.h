/* Each case runs in a process of its own, which takes its peers and files with it when it ends. */
#pragma once

void bench_dense(void);
void bench_stock(void);
void bench_far(void);
void bench_offload(void);
void bench_files(void);
void bench_thin(void);
void bench_latency(void);
void bench_hosts(void);
void bench_scaling(void);
void bench_rebuild(void);
void bench_compare(void);
void bench_changes(void);
void bench_slow_writes(void);
void bench_salvage(void);
void bench_extents(void);
void bench_luns(void);
void bench_through(void);
void bench_arrays(void);
void bench_blocks(void);
void bench_cold(void);
void bench_nbd(void);
void bench_nbd_far(void);
void bench_qcow2(void);
void bench_lio(void);
