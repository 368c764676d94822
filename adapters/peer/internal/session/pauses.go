package session

import "time"

// pauses measures for how long a busy link answers nothing. A queue of our own delays the
// answers, but they keep coming. So a pause has another cause, such as a radio or a busy
// machine, and a smaller window would only leave the link idle after it.
type pauses struct {
	lastAnswer, periodBegan time.Time
	// longest are those of the present period and the two before it.
	longest [3]time.Duration
}

// usual is the pause that both whole periods had. A single one may be TCP's slow start.
func (p *pauses) usual() time.Duration { return min(p.longest[1], p.longest[2]) }

// note takes in an answer, and the oldest record that it is for.
func (p *pauses) note(oldest flight, at time.Time, roundTrip time.Duration) {
	if oldest.afterGap {
		*p = pauses{periodBegan: at}
	}
	due := oldest.at.Add(roundTrip)
	if p.lastAnswer.After(due) {
		due = p.lastAnswer
	}
	p.longest[0], p.lastAnswer = max(p.longest[0], at.Sub(due)), at
	if at.Sub(p.periodBegan) > max(500*time.Millisecond, 8*roundTrip) {
		p.longest, p.periodBegan = [3]time.Duration{0, p.longest[0], p.longest[1]}, at
	}
}
