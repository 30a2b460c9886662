/* The buffer pool of Lotka's peers, as the benchmark asks for it in the environment. */

#include <stdlib.h>

#include <rte_mbuf.h>

static inline unsigned bench_setting(const char *name, unsigned usual)
{
	const char *text = getenv(name);

	return text ? (unsigned)atoi(text) : usual;
}

/*
 * In place of rte_pktmbuf_pool_create(). POOL_SPARE adds buffers. POOL_PACKED lets buffers cross
 * page boundaries, as Lotka's do where no device does DMA.
 */
static inline struct rte_mempool *bench_pool_create(const char *name, unsigned count, unsigned cache,
						    uint16_t private, uint16_t room, int socket)
{
	count += bench_setting("POOL_SPARE", 0);
	if (!bench_setting("POOL_PACKED", 0))
		return rte_pktmbuf_pool_create(name, count, cache, private, room, socket);
	return rte_mempool_create(name, count, sizeof(struct rte_mbuf) + room, cache,
				  sizeof(struct rte_pktmbuf_pool_private), rte_pktmbuf_pool_init, NULL,
				  rte_pktmbuf_init, NULL, socket, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
}
