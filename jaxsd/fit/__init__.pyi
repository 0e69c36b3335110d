from .estimate import objective as objective
from .loss import Objective as Objective
from .statistics.runs import change_distribution as change_distribution
from .statistics.runs import neighbour_response as neighbour_response
from .statistics.runs import speed_distribution as speed_distribution
from .statistics.runs import step_distribution as step_distribution
from .statistics.runs import turn_distribution as turn_distribution
