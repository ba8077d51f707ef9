-- Makes the batch jobs of some accounts wait for upmrd, by adding a licence that upmrd keeps reserved.
-- It goes beside slurm.conf. If you have a filter already, call upmrd_gate at the end of its slurm_job_submit,
-- and have its slurm_job_modify refuse a change if upmrd_gates_again is true.

-- The accounts whose tenants may grant a deadline. No other account's jobs are touched.
local ACCOUNTS = {"batch", "reports"}
local LICENCE = "upmrd"

local gated = {}
for _, account in ipairs(ACCOUNTS) do gated[account:lower()] = true end

function upmrd_gate(job)
  local account = job.account or job.default_account
  -- Someone is waiting at an srun or an salloc, which have no script.
  if not (account and gated[account:lower()]) or not job.script or job.script == "" then return end
  -- Slurm would start the parts of a heterogeneous job together, whichever were released.
  if job.het_job_offset and job.het_job_offset ~= slurm.NO_VAL then return end
  -- Waiting would waste the job's own reservation.
  if job.reservation and job.reservation ~= "" then return end
  local own = job.licenses or ""
  -- A choice of licences, which newer versions allow, cannot be added to.
  if own:find("|", 1, true) then return end
  job.licenses = (own == "" and "" or own .. ",") .. LICENCE .. ":1"
  slurm.log_user("%s", "upmrd may hold this job for cheaper power, up to the deadline that your account has granted. "
    .. "Its reason is then Licenses, and `squeue --me -O JobID,Reason,Comment:70` says until when.")
end

local function has_licence(licences)
  return ("," .. (licences or "") .. ","):find("[,;|]" .. LICENCE .. "[,;|:*]") ~= nil
end

-- To upmrd this would look like a release that failed, and it would let every held job go.
function upmrd_gates_again(job, record)
  return has_licence(job.licenses) and not has_licence(record.licenses)
end

function slurm_job_submit(job, partitions, uid)
  upmrd_gate(job)
  return slurm.SUCCESS
end

function slurm_job_modify(job, record, partitions, uid)
  return upmrd_gates_again(job, record) and slurm.ESLURM_INVALID_LICENSES or slurm.SUCCESS
end
