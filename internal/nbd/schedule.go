package nbd

import "time"

const (
	// A piece over smallBytes is large: its reply waits for no others, and a write of it may be part of a stream.
	smallBytes = 64 << 10
	// A call is slow if it takes fastCall, and fastPerKiB for its data, or longer.
	fastCall   = 70 * time.Microsecond
	fastPerKiB = 400 * time.Nanosecond
	// blockedAfter is how long a call may keep the pieces behind it waiting.
	blockedAfter = 2 * time.Millisecond

	// A slow call adds slowWeight to its lane's slowness and a fast one takes 1
	// off, so a lane turns slow when more than about one call in five is.
	slowWeight    = 4
	slowThreshold = 16
	slowCeiling   = 32

	// replyBatch replies are sent without waiting for more, to keep the client busy.
	replyBatch = 8
)

// lane is a queue for the backend whose pieces begin in order. While the
// backend is fast, few run at once, since more would only contend for processors.
type lane struct {
	waiting   queue
	width     int  // calls at once while fast
	ordered   bool // large pieces overlap only behind a blocked one, so that streams stay in order
	running   int
	lastBegan time.Duration
	slowness  int
	blocked   bool // the newest call has blocked, so one more may begin
}

func (l *lane) slow() bool { return l.slowness >= slowThreshold }

func (l *lane) admits(p *piece) bool {
	return l.running < l.width || l.blocked || l.slow() && (p.small() || !l.ordered)
}

func (l *lane) record(p *piece, elapsed time.Duration) {
	if elapsed < fastCall+time.Duration(len(p.loan.buffer)>>10)*fastPerKiB {
		l.slowness = max(l.slowness-1, 0)
	} else {
		l.slowness = min(l.slowness+slowWeight, slowCeiling)
	}
}

func (p *piece) small() bool { return len(p.loan.buffer) <= smallBytes }

// schedule decides which goroutine calls the backend, and when. It is guarded by conn.mu.
type schedule struct {
	reads, writes, flushes lane

	inline   *piece // what the receiver is running
	hiring   bool   // a worker has been started and has not yet looked for work
	work     func() // conn.work, bound once so that starting it allocates nothing
	watch    *time.Timer
	watching bool
}

func (c *conn) initSchedule() {
	c.schedule = schedule{
		reads:   lane{width: 2},
		writes:  lane{width: 1, ordered: true},
		flushes: lane{width: MaxConnectionRequests},
		work:    c.work,
	}
}

func (s *schedule) lanes() [3]*lane { return [...]*lane{&s.flushes, &s.writes, &s.reads} }

// runnable returns a lane whose first piece may begin, or nil.
func (s *schedule) runnable() *lane {
	for _, l := range s.lanes() {
		if p := l.waiting.first; p != nil && l.admits(p) {
			return l
		}
	}
	return nil
}

// submit runs or queues a piece for the receiver. Only a request's last piece is
// run at once, since a new receiver can take over only between requests.
func (c *conn) submit(p *piece, last bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.schedule
	l := &s.reads
	if p.request.command == Flush {
		l = &s.flushes
	} else if p.request.command.modifies() {
		l = &s.writes
	}
	if !last || l == &s.flushes || l.slow() || l.waiting.first != nil || !l.admits(p) {
		c.enqueue(l, p)
		return nil
	}
	p.lane, s.inline = l, p
	c.startWatch()
	err := c.execute(p)
	replaced := s.inline != p
	if !replaced {
		s.inline = nil
	}
	c.finish(p, err)
	c.hire()
	if replaced || !p.small() || c.out.ready.length >= replyBatch {
		c.send()
	}
	if replaced {
		return errReplaced
	}
	return c.aborted
}

func (c *conn) enqueue(l *lane, p *piece) {
	p.lane = l
	l.waiting.push(p)
	c.hire()
	c.startWatch()
}

// hire starts a worker if a piece may begin. Each worker hires the next only
// once it has its own piece, which keeps the calls in order.
func (c *conn) hire() {
	if s := &c.schedule; !s.hiring && s.runnable() != nil {
		s.hiring = true
		go s.work()
	}
}

func (c *conn) work() {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.schedule
	s.hiring = false
	for l := s.runnable(); l != nil; l = s.runnable() {
		p := l.waiting.pop()
		c.finish(p, c.execute(p))
		c.send()
	}
}

// execute runs a piece in its lane. It lets go of mu meanwhile.
func (c *conn) execute(p *piece) error {
	if c.aborted != nil {
		return c.aborted
	}
	l, command, began := p.lane, p.request.command, now()
	if l == &c.schedule.flushes {
		command = Flush
	}
	l.running++
	l.lastBegan, l.blocked = began, false
	c.hire()
	c.mu.Unlock()
	err := c.call(p, command)
	elapsed := now() - began
	c.mu.Lock()
	l.running--
	l.record(p, elapsed)
	return err
}

func (c *conn) startWatch() {
	s := &c.schedule
	if s.watching {
		return
	}
	s.watching = true
	if s.watch == nil {
		s.watch = time.AfterFunc(blockedAfter, c.watch)
	} else {
		s.watch.Reset(blockedAfter)
	}
}

// watch runs on a timer while anything waits behind a call. It lets pieces pass
// a call that has blocked, and becomes the receiver if that is who made it.
func (c *conn) watch() {
	c.mu.Lock()
	s := &c.schedule
	s.watching = false
	takeOver, again := false, false
	for _, l := range s.lanes() {
		if l.running > 0 && !l.blocked && now()-l.lastBegan >= blockedAfter {
			l.blocked = true
			l.slowness = max(l.slowness, slowThreshold+slowWeight)
		}
		again = again || l.waiting.first != nil
	}
	if s.inline != nil && s.inline.lane.blocked {
		s.inline, takeOver = nil, true
	}
	c.hire()
	if again || s.inline != nil {
		c.startWatch()
	}
	c.mu.Unlock()
	if takeOver {
		c.receive()
	}
}
