package payload

import "io"

// Counter passes writes on to To, and adds the bytes that it took to Count.
type Counter struct {
	To    io.Writer
	Count int64
}

func (c *Counter) Write(p []byte) (int, error) {
	n, err := c.To.Write(p)
	c.Count += int64(n)
	return n, err
}
