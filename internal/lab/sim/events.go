package sim

import (
	"container/heap"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// An event is something to do, a message arriving or, without either, a member's timer firing.
type event struct {
	at       time.Duration
	seq      uint64 // breaks ties in the order of sending
	to, from *Member
	msg      core.Message
	do       func()
}

type eventQueue struct {
	heap eventHeap
	seq  uint64
}

// push and pop go through heap.Fix, which does not box each event as heap.Push
// and heap.Pop would.
func (q *eventQueue) push(e event) {
	q.seq++
	e.seq = q.seq
	q.heap = append(q.heap, e)
	heap.Fix(&q.heap, len(q.heap)-1)
}

func (q *eventQueue) pop() event {
	first, last := q.heap[0], len(q.heap)-1
	q.heap[0], q.heap[last] = q.heap[last], event{}
	q.heap = q.heap[:last]
	if last > 0 {
		heap.Fix(&q.heap, 0)
	}
	return first
}

type eventHeap []event

func (h *eventHeap) Len() int      { return len(*h) }
func (h *eventHeap) Swap(i, j int) { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *eventHeap) Less(i, j int) bool {
	a, b := &(*h)[i], &(*h)[j]
	return a.at < b.at || a.at == b.at && a.seq < b.seq
}
func (*eventHeap) Push(any) { panic("use eventQueue.push") }
func (*eventHeap) Pop() any { panic("use eventQueue.pop") }
