//go:build !unix

package node

import "math"

func descriptorLimit() uint64 { return math.MaxUint64 }
